"""How ESTR's regret on Figure 3 right depends on the conditioning of its bases.

`estr` picks them by greedy pivoting. This gives it the exploration length of the best of 20 random bases.
"""

import jax
import jax.numpy as jnp

import lpa_jax as lpa


def best_of_random(key, features):
    rows = jax.vmap(lambda key: jax.random.permutation(key, features)[:6])(jax.random.split(key, 20))
    return 1 / jnp.linalg.svd(rows, compute_uv=False)[:, -1].max()


def trial(key):
    a, b, c, d, e = jax.random.split(key, 5)
    x, z = (lpa.arms.frobenius_sphere(k, 24, 6, 1)[..., 0] for k in (a, b))
    n0 = lpa.theory.estr_exploration(best_of_random(c, x) * best_of_random(c, z), 100_000, 6)
    bandit = lpa.Bandit(lpa.arms.bilinear(x, z), lpa.arms.random_theta(d, 6, 6))
    return lpa.simulate(e, lpa.policies.estr(exploration=n0), bandit, 100_000).regret[-1]


if __name__ == "__main__":
    regret = lpa.sweep(trial, jax.random.key(0), 60)
    print(f"mean {regret.mean():,.0f}, sd {regret.std(ddof=1):,.0f}")
