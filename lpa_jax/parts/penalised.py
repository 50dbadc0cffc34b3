"""Maximum likelihood for clicks or counts with a ridge penalty, by Newton's method."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled, only_if, precise
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import ArmSet
from lpa_jax.bandits.phase import Pulls
from lpa_jax.estimators.likelihood import SMALL_STEP, Likelihood
from lpa_jax.families import Family
from lpa_jax.linalg.kernels import cholesky, solve_factored
from lpa_jax.linalg.vec import equilibrated, unvec, vec
from lpa_jax.parts.coordinates import Coordinates
from lpa_jax.parts.ridge import Ridge
from lpa_jax.parts.rounds import Rounds
from lpa_jax.parts.tally import Tally
from lpa_jax.status import Status, worst

_MAX_STEPS = 100


class PenalisedLikelihood(Node):
    """The θ with `Σ m(aᵀθ)·a + Λθ = Σ y·a`. The work is done in balanced coordinates."""

    family: Family
    coordinates: Coordinates
    prior: Array
    """`Λ = priorᵀ prior`."""
    data: Tally | Rounds
    theta: Array
    status: Array

    @staticmethod
    @precise
    def beside(ridge: Ridge, tally: Tally, family: Family, scale: Array) -> "PenalisedLikelihood":
        """The penalised likelihood of the pulls in `tally`.

        The penalty is `scale` times the Λ of a `ridge` that began from them.
        """
        data: Tally | Rounds = ridge._tally
        if tally._rounds is not None:
            data = tally._rounds.replace(arms=ridge._coordinates.of(tally._rounds.arms))
        prior = scale**0.5 * ridge._prior
        return PenalisedLikelihood(
            family, ridge._coordinates, prior, data, jnp.zeros_like(prior[0]), status=jnp.int32(0)
        )

    @precise
    def add(self, pulls: Pulls) -> Self:
        if pulls.matrix is not None:
            pulls = pulls.replace(matrix=self.coordinates.of_matrices(pulls.matrix))
        return self.replace(data=self.data.add(pulls))

    def solve(self, needed: Array | bool = True) -> Self:
        theta, converged = only_if(jnp.bool_(needed), lambda: _newton(self), (self.theta, jnp.bool_(True)))
        return self.replace(theta=theta, status=worst(self.status, Status.UNRESOLVED.unless(converged)))

    @property
    @precise
    def estimate(self) -> Array:
        return self.coordinates.restore(unvec(self.theta, self.data.arms.shape))

    @property
    def means(self) -> Array | None:
        """The mean rewards of fixed arms."""
        return None if isinstance(self.data, Rounds) else self.family.mean(self._eta)

    @property
    def _eta(self) -> Array:
        return self.data.arms.values(unvec(self.theta, self.data.arms.shape))

    def over_data(self, term: Callable[[Likelihood], Any], join: Callable[..., Array] = jnp.add) -> Any:
        def of_part(arms: ArmSet, counts: Array, sums: Array) -> Any:
            return term(Likelihood(arms, counts, sums, self.family))

        if isinstance(self.data, Rounds):
            return self.data.fold(of_part, join)
        return of_part(self.data.arms, self.data.counts, self.data.sums)


@compiled()
def _newton(problem: PenalisedLikelihood) -> tuple[Array, Array]:
    """Newton's method from the last solution. Returns θ, and whether it converged."""
    prior, shape, eps = problem.prior, problem.data.arms.shape, jnp.finfo(problem.prior.dtype).eps
    tolerance, penalty = eps**0.25, prior.T @ prior

    def step(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        theta = carry[0]

        def derivatives(data: Likelihood) -> tuple[Array, Array]:
            eta = data.values(unvec(theta, shape))
            return vec(data.arms.combine(data.excess(eta))), data.arms.gram(data.information(eta))

        gradient, hessian = problem.over_data(derivatives)
        gradient, hessian = gradient - prior.T @ (prior @ theta), hessian + penalty
        # The shift keeps the factor finite where rounding leaves the Hessian singular. It moves no solution.
        scale = jnp.sqrt(jnp.where(jnp.diag(hessian) > 0, jnp.diag(hessian), 1))
        factor = cholesky(equilibrated(hessian, scale) + 16 * eps * jnp.eye(len(scale), dtype=scale.dtype))
        change = solve_factored(factor, gradient / scale) / scale

        # Along a step that moves no η by more than M, m' changes by a factor of at most exp(M). So the share
        # log(1 + M)/M of a long step is sure to gain.
        moved = problem.over_data(lambda data: jnp.abs(data.values(unvec(change, shape))).max(), jnp.maximum)
        return (
            theta + jnp.where(moved > SMALL_STEP, jnp.log1p(moved) / moved, 1) * change,
            moved,
            carry[2] + 1,
        )

    first = problem.theta, jnp.full((), jnp.inf, prior.dtype), 0
    theta, moved, _ = lax.while_loop(lambda c: (c[1] > tolerance) & (c[2] < _MAX_STEPS), step, first)
    return theta, moved <= tolerance
