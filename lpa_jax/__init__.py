"""Low-rank matrix estimation, experimental design and low-rank bandits in JAX.

The names listed here, and those in the `__all__` of `arms`, `policies`, `theory` and `io`, are the whole
public API. They load on first use, so that `lpa --help` does not wait for JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from lpa_jax import arms as arms
    from lpa_jax import io as io
    from lpa_jax import policies as policies
    from lpa_jax import theory as theory
    from lpa_jax.arms.weights import ProductWeights as ProductWeights
    from lpa_jax.bandits.environment import Bandit as Bandit
    from lpa_jax.bandits.protocol import Policy as Policy
    from lpa_jax.bandits.simulation import Trace as Trace
    from lpa_jax.bandits.simulation import simulate as simulate
    from lpa_jax.design.criteria import covariance as covariance
    from lpa_jax.design.criteria import hardness as hardness
    from lpa_jax.design.criteria import inverse_covariance as inverse_covariance
    from lpa_jax.design.criteria import smooth_hardness as smooth_hardness
    from lpa_jax.design.inverse import InverseCovariance as InverseCovariance
    from lpa_jax.design.optimal import Design as Design
    from lpa_jax.design.optimal import optimal_design as optimal_design
    from lpa_jax.design.rounding import Plan as Plan
    from lpa_jax.design.rounding import plan as plan
    from lpa_jax.estimators.catoni import catoni as catoni
    from lpa_jax.estimators.catoni import one_sample_estimates as one_sample_estimates
    from lpa_jax.estimators.estimate import Estimate as Estimate
    from lpa_jax.estimators.estimate import threshold_singular_values as threshold_singular_values
    from lpa_jax.estimators.lowpopart import LowPopArtEstimate as LowPopArtEstimate
    from lpa_jax.estimators.lowpopart import lowpopart as lowpopart
    from lpa_jax.estimators.lowpopart import warm_lowpopart as warm_lowpopart
    from lpa_jax.estimators.nuclear import NuclearEstimate as NuclearEstimate
    from lpa_jax.estimators.nuclear import nuclear_least_squares as nuclear_least_squares
    from lpa_jax.estimators.samples import Samples as Samples
    from lpa_jax.estimators.samples import sample as sample
    from lpa_jax.fitting.fit import fit as fit
    from lpa_jax.fitting.result import Fit as Fit
    from lpa_jax.live import Live as Live
    from lpa_jax.studies.results import load_results as load_results
    from lpa_jax.sweeps.labelled import to_pandas as to_pandas
    from lpa_jax.sweeps.labelled import to_xarray as to_xarray
    from lpa_jax.sweeps.sweep import sweep as sweep
    from lpa_jax.tables.belief import Posterior as Posterior
    from lpa_jax.tables.posterior import posterior as posterior
    from lpa_jax.tables.propose import propose as propose

_SUBMODULES = ["arms", "io", "policies", "theory"]
_NAMES = {
    "arms.weights": ["ProductWeights"],
    "design.criteria": ["covariance", "hardness", "inverse_covariance", "smooth_hardness"],
    "design.inverse": ["InverseCovariance"],
    "design.optimal": ["Design", "optimal_design"],
    "design.rounding": ["Plan", "plan"],
    "estimators.samples": ["Samples", "sample"],
    "estimators.estimate": ["Estimate", "threshold_singular_values"],
    "estimators.catoni": ["catoni", "one_sample_estimates"],
    "estimators.lowpopart": ["LowPopArtEstimate", "lowpopart", "warm_lowpopart"],
    "estimators.nuclear": ["NuclearEstimate", "nuclear_least_squares"],
    "fitting.fit": ["fit"],
    "fitting.result": ["Fit"],
    "tables.posterior": ["posterior"],
    "tables.belief": ["Posterior"],
    "tables.propose": ["propose"],
    "bandits.environment": ["Bandit"],
    "bandits.protocol": ["Policy"],
    "bandits.simulation": ["Trace", "simulate"],
    "live": ["Live"],
    "sweeps.sweep": ["sweep"],
    "sweeps.labelled": ["to_pandas", "to_xarray"],
    "studies.results": ["load_results"],
}
_HOME = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_SUBMODULES, *_HOME])


def __getattr__(name: str) -> object:
    value: object
    if name in _SUBMODULES:
        value = _import_module(f"{__name__}.{name}")
    elif name in _HOME:
        value = getattr(_import_module(f"{__name__}.{_HOME[name]}"), name)
    elif name == "__version__":
        value = _import_module("importlib.metadata").version("lpa-jax")
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
