"""Check that an estimator keeps the contract that frames and studies rely on."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax.arms.sets import entries
from lpa_jax.estimators.estimate import matrix_of
from lpa_jax.estimators.samples import Samples, count, head
from lpa_jax.estimators.sampling import sample
from lpa_jax.tables.posterior import posterior
from lpa_jax.testing.common import problem, require, require_close, trying

_N, _NOISE = 2000, 0.1


def check_estimator(
    estimator: Callable[..., Any],
    *,
    shape: tuple[int, int] = (3, 4),
    family: str = "gaussian",
    padding: bool = True,
) -> None:
    """Try an estimator in both dtypes, under `jit` and `vmap`, with arms masked out, and with padding.

    It checks that the result has the right shape and dtype, is finite, and is the same however it is called.
    It does not judge the accuracy.

    Args:
        estimator: A function from `Samples` to a matrix, or to a record with `matrix`. A parameter with no
            default gets a value if it is named `key`, `noise`, `reward_bound`, `rank`, `pilot` or `size`.
        shape: (d1, d2).
        family: The family of the responses that it is given.
        padding: Whether it must honour `Samples.size`. Frames and studies never pad the samples of an
            estimator that has no parameter `size`, so for them it need not.

    Examples:
        >>> lpa.testing.check_estimator(lambda samples: np.full((3, 4), np.nan))
        Traceback (most recent call last):
        AssertionError: In float64, on 3×4 arms: the estimate is not finite
    """

    def run(samples: Samples, seed: int = 0) -> Array:
        return matrix_of(estimator(**_arguments(estimator, samples, seed)), samples.arms)

    def drawn(seed: int, dtype: str, masked: bool = False) -> Samples:
        arms, theta = problem(shape, dtype)
        arms = entries(*shape, dtype) if estimator is posterior else arms
        weights = np.linspace(1, 2, len(arms), dtype=dtype) * ~(masked & (np.arange(len(arms)) % 7 == 0))
        noise = _NOISE if family == "gaussian" else 1.0
        return sample(jax.random.key(seed), arms, weights, theta, _N, noise, family=family)

    with trying(f"In float64, on {shape[0]}×{shape[1]} arms"):
        batch = [drawn(seed, "float64") for seed in range(2)]
        alone = [_checked_estimate(run(samples), "float64") for samples in batch]
        # Rounding can change the course of a sampler's chain, so a sampler need only agree within its
        # Monte-Carlo error.
        is_sampler = "key" in inspect.signature(estimator).parameters
        slack = 3 * np.abs(run(batch[0], seed=1) - alone[0]).max() if is_sampler else 0
    with trying("In float32"):
        _checked_estimate(run(drawn(0, "float32")), "float32")
    with trying("With some arms masked out of the design"):
        _checked_estimate(run(drawn(0, "float64", masked=True)), "float64")
    with trying("Under jit"):
        jitted = jax.jit(run)
        require_close(jitted(batch[0]), alone[0], "the estimate differs from that of a plain call", slack)
    with trying("Under vmap"):
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *batch)
        require_close(
            jax.vmap(jitted)(stacked), alone, "the estimates differ from those of plain calls", slack
        )
    if padding:
        with trying("With padding past samples.size"):
            n, samples = _N // 2, batch[0]
            padded = samples.replace(response=samples.response.at[n:].set(1), size=jnp.int32(n))
            advice = "use samples.tally(), or mask by samples.size, or else pass padding=False"
            require_close(
                jitted(padded), run(head(samples, n)), f"the padding changed the estimate; {advice}", slack
            )


def _arguments(estimator: Callable[..., Any], samples: Samples, seed: int) -> dict[str, Any]:
    pilot = jnp.zeros(samples.arms.shape[1:], samples.arms.dtype)
    known = {"key": jax.random.key(seed), "noise": _NOISE, "reward_bound": 2.0, "rank": 2, "pilot": pilot}
    known["size"] = count(samples)
    parameters = inspect.signature(estimator).parameters
    first = next(name for name in parameters if name not in known)
    required = [name for name, each in parameters.items() if each.default is each.empty and name in known]
    return {first: samples, **{name: known[name] for name in required}}


def _checked_estimate(matrix: Array, dtype: str) -> Array:
    require(np.isfinite(np.asarray(matrix)).all(), "the estimate is not finite")
    require(
        matrix.dtype == dtype, f"the estimate is in {matrix.dtype}; make new arrays in samples.response.dtype"
    )
    return matrix
