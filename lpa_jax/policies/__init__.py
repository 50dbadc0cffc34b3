"""The built-in policies. Each factory returns a `Policy`; where arms tie, all choose the lowest index."""

from lpa_jax.policies.explore_commit import lpa_etc, nuc_etc
from lpa_jax.policies.explore_refine import estr, low_estr, lpa_estr
from lpa_jax.policies.optimism import low_oful, oful
from lpa_jax.policies.random_play import uniform
from lpa_jax.policies.rank_ucb import ro_ucb
from lpa_jax.policies.thompson import linear_thompson, lowrank_thompson

__all__ = [
    "estr",
    "linear_thompson",
    "low_estr",
    "low_oful",
    "lowrank_thompson",
    "lpa_estr",
    "lpa_etc",
    "nuc_etc",
    "oful",
    "ro_ucb",
    "uniform",
]
