"""Side information in any form: raw descriptors, indicator columns of factors, or both."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.kernels import svd


class Features(NamedTuple):
    values: Array
    """Shape (d, q), centred. Each group has unit total variance."""
    group: Array
    """Shape (q,). The indicators of one factor share a group, and group 0 has all that are not indicators."""


class Span(NamedTuple):
    """The covariance `basis diag(spectrum) basisᵀ` over one side. Its diagonal is about one."""

    basis: Array
    spectrum: Array


def in_unit_range(name: str, features: Any, length: int, dtype: np.dtype) -> Array:
    """Scale each feature to run from 0 to 1.

    Concrete ones are scaled in float64, so an offset costs no digits.
    """
    if features is None:
        return np.zeros((length, 0), dtype)  # type: ignore[return-value]
    xp: Any = np if check.concrete(features) else jnp
    values = _host.array(name, features) if xp is np else jnp.asarray(features)
    check.has_shape(name, values, (length, "q"))
    if values.dtype.kind not in "biuf" or (xp is np and not np.isfinite(values).all()):
        raise ValueError(
            f"{name} must hold finite numbers; give a factor as one column of 0 and 1 for each level."
        )
    values = values.astype(float)
    extent = xp.ptp(values, axis=0)
    varies = extent > 4 * np.finfo(values.dtype).eps * xp.abs(values).max(axis=0)
    return ((values - values.min(axis=0)) * varies / xp.where(varies, extent, 1)).astype(dtype)


def grouped(values: Array) -> Features:
    """Group the features, and standardise each group.

    Neighbouring columns of 0 and 1 that are never 1 together are taken for the levels of one factor.
    """
    indicator = jnp.all((values == 0) | (values == 1), axis=0)

    def assign(carry: tuple[Array, Array], column: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (number, covered), (ones, is_indicator) = carry, column
        opens = is_indicator & jnp.any(covered & ones)
        return (number + opens, (covered & ~opens) | (ones & is_indicator)), (number + opens) * is_indicator

    group = lax.scan(assign, (jnp.int32(1), jnp.zeros(len(values), bool)), (values.T == 1, indicator))[1]
    centred = (values - values.mean(axis=0)) / jnp.where(indicator, 1, values.std(axis=0))
    variance = jax.ops.segment_sum(centred.var(axis=0), group, len(group) + 1)
    total = variance[group] * jnp.sum(variance > 0)
    return Features(centred / jnp.sqrt(jnp.where(total > 0, total, 1)), group)


def linear_span(features: Features) -> Span:
    """The covariance over one side that a linear function of its features has."""
    if not features.values.size:
        return Span(features.values, jnp.zeros(0, features.values.dtype))
    # Draws are made along this basis, so it must not depend on the batch.
    basis, sizes, _ = one_by_one(svd, features.values)
    return Span(basis, sizes**2)
