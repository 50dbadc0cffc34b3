"""Measurements, logged or simulated, and what estimators read from them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._indexing import look_up, sum_into
from lpa_jax._jax import BLOCK_ELEMENTS, chunked_sum, compiled
from lpa_jax._nodes import Node
from lpa_jax.arms.sets import Arms, ArmSet, as_arms
from lpa_jax.arms.weights import ProductWeights, Weights, as_weights, normalised
from lpa_jax.arms.whitening import MIN_RESOLUTION, span_error
from lpa_jax.design.inverse import Inverse, InverseCovariance, dense_inverse, invert
from lpa_jax.families import Family, as_family, possible_responses
from lpa_jax.linalg.kernels import cholesky_inverse_root
from lpa_jax.linalg.vec import equilibrated

_SUMMED_AT_ONCE = 2**13
_MIN_PADDED_LENGTH, _DOUBLING_LIMIT = 512, 2**14
"""Padded lengths double from the first of these to the second, and then grow by an eighth at most."""


class Samples(Node):
    """n measurements `response[i] = <arms[index[i]], Θ*> + noise`.

    Args:
        arms: The arm set.
        index: The arm of each measurement, shape (n,). `None` means one measurement of each arm, in order.
        response: The measured values, shape (n,).
        weights: The distribution that the arms were drawn from. It is scaled to sum to one.
        covariance: Q, with columns stacked, in place of `weights`. With neither, estimators use the sample
            covariance.
        size: Only the first `size` measurements count. It may be traced, so one compiled program can serve
            many sample sizes. The built-in estimators honour it.
        family: "gaussian"; "bernoulli" for responses of 0 or 1, with the mean `sigmoid(<A, Θ*>)`; or
            "poisson" for counts, with the mean `exp(<A, Θ*>)`.

    Examples:
        >>> counts, sums = lpa.Samples(lpa.arms.entries(1, 2), [0, 1, 1], [5, 1, 2]).tally()
        >>> counts.tolist(), sums.tolist()
        ([1.0, 2.0], [5.0, 3.0])
    """

    arms: ArmSet
    index: Array
    response: Array
    weights: Weights | None
    covariance: Array | None
    size: Array | None
    family: Family

    def __init__(
        self,
        arms: Arms,
        index: ArrayLike | None,
        response: ArrayLike,
        weights: ArrayLike | ProductWeights | None = None,
        covariance: ArrayLike | None = None,
        *,
        size: int | Array | None = None,
        family: str = "gaussian",
    ) -> None:
        arms, family, given = as_arms(arms), as_family(family), response
        if getattr(response, "size", None) == 0 or (isinstance(response, list | tuple) and not response):
            raise ValueError("response holds no samples; pass at least one measurement.")
        response = check.floats(
            "response", response, (len(arms) if index is None else "n",), _host.check_variation
        )
        n, dtype = len(response), jnp.result_type(arms.dtype, response.dtype)
        index, valid = (jnp.arange(n), True) if index is None else arm_indices(index, n, len(arms))
        valid &= possible_responses(family, "response", given)
        if weights is not None and covariance is not None:
            raise ValueError("weights and covariance both describe Q; pass only one of them.")
        if weights is not None:
            weights = normalised(as_weights(arms, weights), dtype)
        if covariance is not None:
            covariance = _covariance(covariance, arms.dimension).astype(dtype)
        if size is not None:
            if check.concrete(size) and check.whole("size", size) > n:
                raise ValueError(f"size is {size}, but there are only {n} samples; lower it.")
            size, valid = jnp.asarray(size, jnp.int32), valid & (size >= 1) & (size <= n)
        vars(self).update(
            arms=arms.astype(dtype),
            index=index.astype(jnp.int32),
            response=(response if valid is True else jnp.where(valid, response, jnp.nan)).astype(dtype),
            weights=weights,
            covariance=covariance,
            size=size,
            family=family,
        )

    def tally(self) -> tuple[Array, Array]:
        """For each arm, the number of its samples and the sum of their responses. Both have shape (K,)."""
        return tally(padded(self))

    def inverse_covariance(self) -> InverseCovariance:
        """Q⁻¹ from `covariance`, `weights` or the samples themselves, whichever there is."""
        inverse = inverse_covariance(padded(self))
        if any(map(check.has_failed, jax.tree.leaves(inverse))):
            raise estimate_error(self)
        return inverse

    def _with_padding(self) -> "Samples":
        """The samples for code that honours `size`. See `Unsized`."""
        return self


def arm_indices(index: Any, n: int, count: int) -> tuple[Array, Any]:
    """n checked indices into `count` arms, and whether they are in range."""
    index = _host.array("index", index) if check.concrete(index) else jnp.asarray(index)
    if index.shape != (n,):
        raise ValueError(
            f"index has shape {index.shape}, but there are {n} responses; give one arm for each."
        )
    if index.dtype.kind not in "iu":
        remedy = "np.flatnonzero, if it is a mask" if index.dtype == bool else ".astype(int)"
        raise ValueError(f"index must hold integers, not {index.dtype}; convert it with {remedy}.")
    if not isinstance(index, np.ndarray):
        return index, jnp.all((index >= 0) & (index < count))
    if index.min() < 0 or index.max() >= count:
        at = int(np.argmax((index < 0) | (index >= count)))
        raise ValueError(f"index[{at}] is {index[at]}, out of range for {count} arms; use 0 to {count - 1}.")
    return _host.on_device(index.astype(np.int32, copy=False)), True


def _covariance(covariance: ArrayLike, p: int) -> Array:
    checked = check.floats("covariance", covariance, (p, p))
    if check.concrete(covariance):
        host = _host.array("covariance", covariance).astype(float)
        if np.abs(host - host.T).max() > 1e-4 * np.abs(host).max():
            raise ValueError("covariance is not symmetric; pass Q = E[vec(A) vec(A)ᵀ].")
    return checked


def check_samples(samples: Samples) -> None:
    if not isinstance(samples, Samples):
        raise ValueError(
            f"samples is a {type(samples).__name__}; build it with lpa.Samples(arms, index, response)."
        )


def count(samples: Samples) -> Array:
    """The number of samples that count."""
    samples = samples._with_padding()
    return jnp.asarray(len(samples.index) if samples.size is None else samples.size)


def counted(samples: Samples) -> Array:
    """Whether each sample counts."""
    return jnp.arange(len(samples.index)) < count(samples)


def takes_size(estimator: Callable[..., Any]) -> bool:
    """Whether a user's estimator says that it honours `Samples.size`, by a parameter with no default."""
    parameter = inspect.signature(estimator).parameters.get("size")
    return parameter is not None and parameter.default is parameter.empty


def head(samples: Samples, n: int) -> Samples:
    """The first n samples, as shorter arrays."""
    return samples.replace(index=samples.index[:n], response=samples.response[:n], size=None)


def padded(samples: Samples) -> Samples:
    """Pad concrete samples to one of a few lengths, so that a growing log seldom compiles again."""
    samples = samples._with_padding()
    n = len(samples.index)
    if n == len(samples.arms) or not check.concrete(samples.index, samples.response, samples.size):
        return samples  # With an arm for each sample the arms grow too, so padding would save nothing.
    grain = max(_MIN_PADDED_LENGTH, 1 << (n - 1).bit_length() >> (0 if n <= _DOUBLING_LIMIT else 4))
    index, response = (
        jax.device_put(np.pad(np.asarray(x), (0, -n % grain))) for x in (samples.index, samples.response)
    )
    return samples.replace(
        index=index,
        response=response,
        size=jax.device_put(np.int32(n)) if samples.size is None else samples.size,
    )


def sum_by_arm(
    term: Callable[..., Array],
    columns: list[Array],
    *,
    arms: int,
    index: Array,
    window: tuple[Any, Any] | None = None,
) -> Array:
    """For each arm, the sum of `term(index, *columns)` over its samples in the range `window`.

    The sum runs in blocks, which keeps float32 accurate over millions of samples and the work in cache.
    """

    def block(live: Array, index: Array, *columns: Array) -> Array:
        return sum_into(term(index, *columns), jnp.where(live, index, arms), arms)

    return chunked_sum(
        block, [index, *columns], max(1, BLOCK_ELEMENTS // max(_SUMMED_AT_ONCE, 4 * arms)), window
    )


@compiled()
def tally(samples: Samples, importance: Array | None = None) -> tuple[Array, Array]:
    """For each arm, the number of its samples and the sum of their responses, weighted by `importance`.

    A second pass sums the deviations from each arm's mean, so that a large offset costs no digits.
    """
    weights = counted(samples) * (jnp.ones_like(samples.response) if importance is None else importance)
    per_arm = functools.partial(sum_by_arm, arms=len(samples.arms), index=samples.index)
    counts, sums = per_arm(lambda _, w, y: jnp.stack([w, w * y], axis=1), [weights, samples.response]).T
    means = lax.stop_gradient(sums / jnp.where(counts > 0, counts, 1))
    deviations = per_arm(lambda k, w, y: w * (y - look_up(means, k)), [weights, samples.response])
    return counts, counts * means + deviations


@compiled()
def inverse_covariance(samples: Samples) -> Inverse:
    """The samples' Q⁻¹, which is NaN if Q is singular."""
    if samples.covariance is not None:
        return dense_inverse(_root_of_inverse(samples.covariance, samples.arms), samples.arms)
    weights = normalised(tally(samples)[0]) if samples.weights is None else samples.weights
    return invert(samples.arms, weights)


def _root_of_inverse(covariance: Array, arms: ArmSet) -> Array:
    reduced, absent = arms._in_own_basis()
    if absent is not None and (basis := arms._basis) is not None:
        return basis @ _root_of_inverse(basis.T @ covariance @ basis + jnp.diag(absent), reduced)
    scale = jnp.sqrt(jnp.diag(covariance))
    root = cholesky_inverse_root(equilibrated(covariance, scale))
    invertible = MIN_RESOLUTION * jnp.sum(root**2, axis=1).max() * jnp.finfo(root.dtype).eps < 1
    return root / scale[:, None] * jnp.where(invertible, 1, jnp.nan)


def estimate_error(samples: Samples) -> ValueError:
    """The error that explains why an estimate that needs Q⁻¹ came out as NaN on concrete samples."""
    if not any(map(check.has_failed, jax.tree.leaves(inverse_covariance(samples)))):
        return ValueError(
            f"The estimate is not finite in {samples.response.dtype}. Check the samples for NaN, and rescale "
            "very large responses."
        )
    if samples.covariance is not None:
        found, p = np.linalg.matrix_rank(np.asarray(samples.covariance)), int(samples.arms._unknowns)
        return ValueError(
            f"covariance must be positive definite: it has rank {found}, and rank {p} with positive "
            "eigenvalues is needed. Pass the Q of arms that span or, if it is ill-conditioned, their weights."
        )
    weights = tally(samples)[0] if samples.weights is None else samples.weights
    return span_error(samples.arms, weights, "Measure more kinds of arm, or use fit, which needs no span.")
