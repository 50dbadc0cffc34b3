"""Phased elimination."""

import jax.numpy as jnp
from jax import Array

from lpa_jax import Design, Policy, optimal_design, parts
from lpa_jax.arms import ArmSet, subspace


@parts.algorithm(multiplier="positive")
def phased_elimination(
    *,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.05,
    reward_bound: float | Array = parts.TOLD,
    multiplier: float | Array = 1.0,
    tol: float = 1e-2,
) -> Policy:
    """Phased elimination: measure the survivors by their G design, and drop those that fall behind.

    It is from chapter 22 of [Lattimore and Szepesvári (2020)](https://doi.org/10.1017/9781108571401). Stage l
    aims at the error `ε = R_max·2⁻ˡ`. With the G design π of the survivors on their own span, and its value
    g, it pulls arm a `⌈2σ²·g·π(a)·log(K·l·(l + 1)/δ)/ε²⌉` times, and at least once. It then drops the arms
    that are more than 2ε behind. These constants could not be checked against the book.

    It needs fixed arms, and makes no use of the rank. When one arm is left, it stops as `rage` does.

    Args:
        noise: σ.
        delta: δ.
        reward_bound: R_max, the size of the gaps that the first stage looks for.
        multiplier: Scales the confidence widths, so a stage's length goes with its square.
        tol: The gap to which each design is solved.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.phased_elimination(), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        return _PhasedElimination.start(
            arms, noise=multiplier * noise, delta=delta, reward_bound=reward_bound, tol=tol
        )

    return parts.phased(start)


class _PhasedElimination(parts.Elimination):
    noise: float | Array
    delta: float | Array
    reward_bound: float | Array
    tol: float

    def solve_design(self) -> Design:
        return optimal_design(subspace(self.features * self.alive[:, None, None]), "G", self.tol)

    def allocate(self) -> Array:
        rounds = self.design.value * (self.radius / self.accuracy) ** 2
        return jnp.where(self.alive, jnp.maximum(rounds * self.design.weights, 1), 0)

    def beaten(self, means: Array, whitened: Array) -> Array:
        # The widths exceed ε only if the pulls have not followed the design, as under a mask or in a log.
        widths = self.radius * jnp.linalg.norm(whitened, axis=1)
        error = jnp.maximum(self.accuracy, jnp.where(self.alive, widths, 0).max())
        return jnp.where(self.alive, means, -jnp.inf).max() - means > 2 * error

    @property
    def accuracy(self) -> Array:
        return self.reward_bound * 0.5 ** self.stage.astype(self.features.dtype)

    @property
    def radius(self) -> Array:
        """The confidence radius.

        σ is at least a rounding error, so that stages between tied arms keep growing.
        """
        noise = jnp.maximum(self.noise, jnp.finfo(self.features.dtype).eps * self.reward_bound)
        return noise * jnp.sqrt(2 * jnp.log(len(self.alive) / self.delta * self.stage * (self.stage + 1)))
