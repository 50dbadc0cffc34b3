"""The parts that the built-in policies are made of, for building your own."""

from lpa_jax._jax import only_if
from lpa_jax.arms.units import Units
from lpa_jax.bandits.constants import TOLD
from lpa_jax.bandits.factories import algorithm, phased
from lpa_jax.bandits.phase import Phase, Pulls
from lpa_jax.bandits.progress import Progress
from lpa_jax.parts.belief import Belief
from lpa_jax.parts.elimination import Elimination
from lpa_jax.parts.exploration import Exploration, RoundRobin
from lpa_jax.parts.frame import Explored
from lpa_jax.parts.frames import explore_first
from lpa_jax.parts.generalised import generalised_optimism
from lpa_jax.parts.link import Link
from lpa_jax.parts.memory import require_memory
from lpa_jax.parts.optimism import Optimism
from lpa_jax.parts.reduced import without_complement
from lpa_jax.parts.ridge import Ridge
from lpa_jax.parts.stein_estimator import stein
from lpa_jax.parts.streaming import from_tally, least_squares, lowpopart, nuclear_norm
from lpa_jax.parts.subspaces import Subspaces, svd
from lpa_jax.parts.tally import Tally

__all__ = [
    "TOLD",
    "Belief",
    "Elimination",
    "Exploration",
    "Explored",
    "Link",
    "Optimism",
    "Phase",
    "Progress",
    "Pulls",
    "Ridge",
    "RoundRobin",
    "Subspaces",
    "Tally",
    "Units",
    "algorithm",
    "explore_first",
    "from_tally",
    "generalised_optimism",
    "least_squares",
    "lowpopart",
    "nuclear_norm",
    "only_if",
    "phased",
    "require_memory",
    "stein",
    "svd",
    "without_complement",
]
