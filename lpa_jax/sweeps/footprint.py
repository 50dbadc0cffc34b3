"""What a function needs, read off its jaxpr without compiling it."""

import math
from typing import Any

from jax.extend import core

from lpa_jax.linalg.grouping import grouped_p


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The most bytes alive at once if nothing were fused, a safe overestimate. Inputs are left out."""
    last_use = {id(var): i for i, equation in enumerate(jaxpr.eqns) for var in equation.invars}
    last_use.update({id(var): len(jaxpr.eqns) for var in jaxpr.outvars})
    freed = [0] * (len(jaxpr.eqns) + 1)
    alive = peak = 0
    for i, equation in enumerate(jaxpr.eqns):
        for var in equation.outvars:
            alive += _size(var.aval)
            freed[last_use.get(id(var), i)] += _size(var.aval)
        inside = max(map(peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, alive + inside)
        alive -= freed[i]
    return peak


def _size(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


_DECOMPOSITIONS = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}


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
