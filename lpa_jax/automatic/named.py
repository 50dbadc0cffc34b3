"""The built-in estimators by name."""

from collections.abc import Callable
from typing import Any

from lpa_jax._words import nearest
from lpa_jax.automatic.calling import BuiltIn, Caller, Penalised, Piloted, Sampler, Thresholded
from lpa_jax.estimators.gl_lowpopart import gl_lowpopart
from lpa_jax.estimators.least_squares import least_squares
from lpa_jax.estimators.lowpopart import lowpopart, warm_lowpopart
from lpa_jax.estimators.nuclear import nuclear_least_squares
from lpa_jax.fitting.fit import fit
from lpa_jax.tables.posterior import posterior

_CALLERS = (
    BuiltIn(fit),
    Sampler(posterior),
    Piloted(gl_lowpopart),
    Thresholded(lowpopart),
    Thresholded(warm_lowpopart),
    Penalised(nuclear_least_squares),
    BuiltIn(least_squares),
)
ESTIMATORS: dict[str, Callable[..., Any]] = {caller.name: caller.function for caller in _CALLERS}


def built_in(name: str, kind: str, known: dict[str, Any]) -> Any:
    if name not in known:
        raise ValueError(
            f"There is no {kind} {name!r}; the nearest is {nearest(name, known)!r}. "
            "Name your own as module:function."
        )
    return known[name]


def caller_of(estimator: Any) -> Caller:
    """For a built-in estimator's name, or for a function. A built-in function stands for its name."""
    function = built_in(estimator, "estimator", ESTIMATORS) if isinstance(estimator, str) else estimator
    if not callable(function):
        raise ValueError(f"estimator must be a name or a function of Samples, not {function!r}.")
    return next((caller for caller in _CALLERS if caller.function is function), Caller(function))
