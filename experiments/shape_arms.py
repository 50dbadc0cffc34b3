"""Shape a measurement set by gradient steps on B_min, keeping every arm in the Frobenius ball."""

import jax
import optax

import lpa_jax as lpa


def shape(arms, steps=150):
    """The shaped arms, and B_min before each step."""
    optimiser = optax.adam(0.03)

    def step(carry, _):
        arms, state = carry
        value, gradient = jax.value_and_grad(lambda arms: lpa.optimal_design(arms, tol=1e-3).value)(arms)
        updates, state = optimiser.update(gradient, state)
        return (
            jax.vmap(optax.projections.projection_l2_ball)(optax.apply_updates(arms, updates)),
            state,
        ), value

    (arms, _), values = jax.lax.scan(step, (arms, optimiser.init(arms)), length=steps)
    return arms, values


if __name__ == "__main__":
    _, values = shape(lpa.arms.frobenius_sphere(jax.random.key(0), 20, 3, 4))
    print(f"B_min fell from {values[0]:.1f} to {values[-1]:.1f}. No arms in this ball go below d1·d2·d = 48.")
