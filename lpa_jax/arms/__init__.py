"""Arm sets, and generators for the paper's problems. A (K, d1, d2) array is an arm set too."""

from lpa_jax.arms.fisher import linearised
from lpa_jax.arms.generators import (
    frobenius_ball,
    frobenius_sphere,
    hard,
    lower_bound_instance,
    operator_ball,
    random_bilinear,
    random_theta,
)
from lpa_jax.arms.sets import ArmSet, as_arms, bilinear, entries
from lpa_jax.arms.structured import hermitian, pauli, subspace

__all__ = [
    "ArmSet",
    "as_arms",
    "bilinear",
    "entries",
    "frobenius_ball",
    "frobenius_sphere",
    "hard",
    "hermitian",
    "linearised",
    "lower_bound_instance",
    "operator_ball",
    "pauli",
    "random_bilinear",
    "random_theta",
    "subspace",
]
