"""Estimate a function's memory and LAPACK work from its jaxpr, without compiling it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from jax.extend import core

from lpa_jax._remembered import remembered
from lpa_jax.linalg.grouping import grouped_p

_CALLS = {"jit", "shard_map", "custom_jvp_call", grouped_p.name}
"""The primitives that hand their inputs, one for one, to a single inner jaxpr."""


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The most bytes alive at once if nothing were fused. Inputs are left out."""
    return _walk(jaxpr, None)[0]


def lane_bytes(jaxpr: core.Jaxpr, varies: Sequence[bool]) -> int:
    """`peak_bytes` of the values that depend on the inputs marked in `varies`. Lanes share the rest."""
    return _walk(jaxpr, tuple(varies))[0]


@remembered
def _walk(jaxpr: core.Jaxpr, varies: tuple[bool, ...] | None) -> tuple[int, list[bool]]:
    """The peak in bytes, and which results vary between lanes. Without `varies`, every value does."""
    last_use = {id(var): i for i, equation in enumerate(jaxpr.eqns) for var in equation.invars}
    last_use.update({id(var): len(jaxpr.eqns) for var in jaxpr.outvars})
    varying = {id(var) for var, marked in zip(jaxpr.invars, varies or (), strict=False) if marked}
    freed = [0] * (len(jaxpr.eqns) + 1)
    alive = peak = 0
    for i, equation in enumerate(jaxpr.eqns):
        inputs = tuple(id(var) in varying for var in equation.invars)
        if varies is not None and not any(inputs):
            continue
        inner = list(core.jaxprs_in_params(equation.params))
        if varies is not None and equation.primitive.name in _CALLS:
            inside, outputs = _walk(inner[0], inputs)
        else:
            # Where platforms have different branches, the larger ones are written to be fused, so the
            # smallest is the best estimate.
            one_of = min if equation.params.get("branches_platforms") else max
            inside, outputs = one_of(map(peak_bytes, inner), default=0), [True] * len(equation.outvars)
        for var in itertools.compress(equation.outvars, outputs):
            varying.add(id(var))
            alive += size_of(var.aval)
            freed[last_use.get(id(var), i)] += size_of(var.aval)
        peak = max(peak, alive + inside)
        alive -= freed[i]
    return peak, [id(var) in varying for var in jaxpr.outvars]


def size_of(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


_DECOMPOSITIONS = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}


@remembered
def decomposition_work(jaxpr: core.Jaxpr) -> int:
    """A bound on the work in the largest LAPACK call that does not go through `linalg.kernels`."""
    work = [0]
    for equation in jaxpr.eqns:
        if equation.primitive.name in _DECOMPOSITIONS:
            shapes = [getattr(var.aval, "shape", ()) for var in equation.invars]
            work += [32 * math.prod(shape) * max(shape[-2:]) for shape in shapes]
        elif equation.primitive is not grouped_p:
            work += map(decomposition_work, core.jaxprs_in_params(equation.params))
    return max(work)
