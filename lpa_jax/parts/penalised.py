"""Maximum likelihood for clicks or counts under the penalty `‖prior θ − target‖²/2`, by Newton's method.

A belief needs a rough mode and the curvature there. The optimistic policies need only the mode, but exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import compiled, only_if
from lpa_jax.estimators.tally import SMALL_STEP, Tally
from lpa_jax.families import Family
from lpa_jax.linalg.kernels import cholesky, solve_factored
from lpa_jax.linalg.vec import equilibrated, unvec, vec
from lpa_jax.parts.posteriors import Gaussian
from lpa_jax.parts.regression import quick_inverse_root, through_root
from lpa_jax.parts.rounds import Rounds
from lpa_jax.parts.tally import Tally as TallyOfPulls

_MAX_STEPS = 100


class _Problem(NamedTuple):
    data: Tally
    prior: Array
    target: Array
    rounds: Rounds | None = None
    """The same data, if they are kept rounds. Sums over these skip the room that is still empty."""

    def fold(self, term: Callable[[Tally], Any], join: Callable[..., Array] = jnp.add) -> Any:
        if self.rounds is None:
            return term(self.data)
        return self.rounds.fold(lambda *chunk: term(Tally(*chunk, family=self.data.family)), join)


class _Iterate(NamedTuple):
    at: Gaussian
    moved: Array
    """The most that a whole Newton step would have moved any η."""
    steps: Array


def laplace(data: Tally, prior: Array, target: Array, start: Array) -> Gaussian:
    """Laplace's approximation. From the last batch's mode, it usually takes one step."""
    return _newton(_Problem(data, prior, target), start, tolerance=SMALL_STEP, with_root=True)


@compiled("family")
def exact_mode(tally: TallyOfPulls, family: Family, prior: Array, start: Array) -> tuple[Array, Array]:
    """The θ with `Σ m(aᵀθ)·a + priorᵀ prior θ = Σ y·a`, and whether it was found."""
    data, rounds = tally._as_responses(family), tally._rounds
    if rounds is not None:
        data = Tally(rounds.arms, rounds.counts, rounds.rewards, family=family)
    problem = _Problem(data, prior, jnp.zeros(len(prior), prior.dtype), rounds)
    found = _newton(problem, start, tolerance=jnp.finfo(prior.dtype).eps ** 0.25, with_root=False)
    return found.mean, found.resolved


def _newton(problem: _Problem, start: Array, tolerance: float, with_root: bool) -> Gaussian:
    """Step until no η moves by more than `tolerance`. Without `with_root`, the result's root is empty."""
    data, prior, shape = problem.data, problem.prior, problem.data.arms.shape

    def unfinished(last: _Iterate) -> Array:
        return (last.moved > tolerance) & (last.steps < _MAX_STEPS)

    def advance(last: _Iterate) -> _Iterate:
        theta, root, resolved = last.at
        matrix, misfit = unvec(theta, shape), prior @ theta - problem.target

        def derivatives(part: Tally) -> tuple[Array, Array]:
            eta = part.values(matrix)
            return vec(part.arms.combine(part.excess(eta))), part.arms.gram(part.information(eta))

        gradient, gram = problem.fold(derivatives)
        gradient -= prior.T @ misfit
        if with_root:
            information = data.information(data.values(matrix))
            root, floor_matters = quick_inverse_root(data.arms, information, prior, gram)
            step, resolved = through_root(root)(gradient), ~floor_matters
        else:
            step = _solve_shifted(gram + prior.T @ prior, gradient)

        def best_share() -> Array:
            eta, change, prior_change = data.values(matrix), data.values(unvec(step, shape)), prior @ step
            return data.step_length(eta, change, prior_change @ misfit, prior_change @ prior_change)

        moved = problem.fold(lambda part: jnp.abs(part.values(unvec(step, shape))).max(), jnp.maximum)
        share = only_if(moved > SMALL_STEP, best_share, jnp.ones_like(moved))
        return _Iterate(Gaussian(theta + share * step, root, resolved), moved, last.steps + 1)

    no_root = jnp.zeros((len(start), len(start) if with_root else 0), start.dtype)
    first = _Iterate(
        Gaussian(start, no_root, jnp.bool_(True)), jnp.full((), jnp.inf, start.dtype), jnp.int32(0)
    )
    end = lax.while_loop(unfinished, advance, first)
    return end.at._replace(resolved=end.at.resolved & (end.moved <= tolerance))


def _solve_shifted(hessian: Array, gradient: Array) -> Array:
    """The shift keeps the factor finite where rounding leaves the Hessian singular. It moves no solution."""
    scale = jnp.sqrt(jnp.where(jnp.diag(hessian) > 0, jnp.diag(hessian), 1))
    shift = 16 * jnp.finfo(scale.dtype).eps * jnp.eye(len(scale), dtype=scale.dtype)
    return solve_factored(cholesky(equilibrated(hessian, scale) + shift), gradient / scale) / scale
