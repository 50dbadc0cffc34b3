"""Why a solver stopped."""

import enum
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a solver stopped. A result's `status` is an integer array of these codes, beside its `converged`.

    Where several causes apply, it holds the highest. `Status(int(code)).message` says what to do.

    Examples:
        >>> arms = lpa.arms.frobenius_sphere(key, 20, 2, 3)
        >>> status = lpa.optimal_design(arms, max_steps=1).status
        >>> bool(status == lpa.Status.MAX_STEPS), lpa.Status(int(status)).message
        (True, 'The solver used all of its steps; allow more, or a wider tolerance.')
    """

    message: str

    def __new__(cls, code: int, message: str = "") -> "Status":
        member = int.__new__(cls, code)
        member._value_, member.message = code, message
        return member

    CONVERGED = 0, "Every solver reached its tolerance."
    UNEXPLAINED = 1, "A function of yours reported that it had not converged."
    STALLED = 2, "The solver stopped making progress short of its tolerance; widen that, or use float64."
    MAX_STEPS = 3, "The solver used all of its steps; allow more, or a wider tolerance."
    MAX_RANK = 4, "The rank reached its default limit; pass rank or max_rank."
    CHAINS_DISAGREE = 5, "The Markov chains disagree; measure more cells."
    TOO_FEW_SAMPLES = 6, "The exploration ended before it had covered its design; explore for longer."
    UNRESOLVED = 7, "The dtype cannot resolve the problem; centre the features and responses, or use float64."
    NOT_FINITE = 8, "An argument or a result is not finite; check the input, and that the arms span."
    RANK_TOO_LOW = 9, "Θ* is traced, so its rank could not be read, and it is above the guess; pass rank."
    STARTS_DISAGREE = 10, "Matrices far apart fit the samples equally well; measure more distinct arms."
    BAD_ESTIMATE = 11, "The policy's estimator returned NaN or an infinity; check it, or explore for longer."

    def unless(self, condition: Any) -> Array:
        """This code where `condition` is false, and `CONVERGED` where it is true."""
        return jnp.where(condition, jnp.int32(0), jnp.int32(self))


def worst(*codes: Any) -> Array:
    return functools.reduce(jnp.maximum, (jnp.asarray(code, jnp.int32) for code in codes))


def require_converged(solver: str, status: Any) -> None:
    """Refuse to hand on as an answer a result with this concrete `status`, unless it converged."""
    if status != Status.CONVERGED:
        raise ValueError(f"{solver} did not converge, so there is no result. {Status(int(status)).message}")


def status_of(result: Any) -> Array:
    """The status of any result. A user's may have a `status`, only a `converged`, or neither."""
    status = getattr(result, "status", None)
    if isinstance(status, Status) or jnp.issubdtype(getattr(status, "dtype", bool), jnp.integer):
        return jnp.asarray(status, jnp.int32)
    return Status.UNEXPLAINED.unless(getattr(result, "converged", True))
