"""A new estimator from the public parts: a Catoni step from a linear pilot, with one SVD for each arm."""

import jax.numpy as jnp

import lpa_jax as lpa


def piloted_catoni(samples, noise, rank=1):
    arms, k, sums, inverse = samples.arms, samples.index, samples.tally()[1], samples.inverse_covariance()
    pilot = lpa.threshold_singular_values(inverse.solve(arms.combine(sums / len(k))), rank=rank).matrix
    scale = jnp.sqrt(2 / (len(k) * lpa.hardness(arms, samples.weights))) / noise
    u, s, vt = jnp.linalg.svd(inverse.solve(arms.dense()), full_matrices=False)
    x = scale * (samples.response - arms.values(pilot)[k])[:, None] * s[k]
    psi = jnp.zeros_like(s).at[k].add(jnp.sign(x) * jnp.log1p(abs(x) + x**2 / 2)) / (len(k) * scale)
    return lpa.threshold_singular_values(pilot + jnp.sum(u * psi[:, None] @ vt, axis=0), rank=rank)
