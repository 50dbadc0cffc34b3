"""The paper's bounds, exploration lengths and rates, as functions.

Throughout, `hardness` is B(Q), `c_min` is λmin(Q), `d` is max(d1, d2), `noise` is σ, `reward_bound` is R_max,
`norm_bound` is S* ≥ ‖Θ*‖*, and `singular_bound` is S_r, at most the least nonzero singular value of Θ*.
Arguments broadcast and may be traced. Bounds carry the constants of the proofs; rates drop constants and
logarithms. Lengths are real numbers, which the policies round up and cap at the horizon.
"""

import functools
import inspect
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax._jax import F, Scalar

__all__ = [
    "estr_exploration",
    "low_estr_exploration",
    "lowpopart_error_bound",
    "lowpopart_threshold",
    "lpa_estr_exploration",
    "lpa_estr_regret_rate",
    "lpa_etc_exploration",
    "lpa_etc_regret_bound",
    "nuc_etc_exploration",
    "nuclear_penalty",
    "regret_lower_bound",
    "regret_rates",
    "warm_lowpopart_error_bound",
]

_MAY_BE_ZERO = ("noise", "pilot_error")


def _checked(function: F) -> F:
    """Refuse concrete arguments out of range, and pass integers as floats, whose powers cannot overflow."""
    signature = inspect.signature(function)

    def argument(name: str, value: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        if not check.concrete(value):
            return value * 1.0
        for extreme in (np.min(value), np.max(value)):
            limit = 1 if name == "delta" else np.inf
            check.number(name, extreme, positive=name not in _MAY_BE_ZERO, below=limit)
        return float(value) if np.ndim(value) == 0 else np.asarray(value, float)

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        return function(**{name: argument(name, value) for name, value in given.items()})

    return cast(F, wrapped)


@_checked
def lowpopart_threshold(
    hardness: Scalar,
    n: Scalar,
    d: Scalar,
    *,
    noise: Scalar = 1.0,
    pilot_error: Scalar = 1.0,
    delta: Scalar = 0.05,
) -> Array:
    """`2(σ + R₀)·√(B·log(2d/δ)/n)`. With probability 1 − δ it bounds `‖unthresholded − Θ*‖op`."""
    return 2 * (noise + pilot_error) * jnp.sqrt(hardness * jnp.log(2 * d / delta) / n)


@_checked
def lowpopart_error_bound(
    hardness: Scalar,
    n: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar = 1.0,
    pilot_error: Scalar = 1.0,
    delta: Scalar = 0.05,
    norm: str = "operator",
) -> Array:
    """LowPopArt's error with probability 1 − δ, in the "operator", "frobenius" or "nuclear" norm.

    The operator-norm bound is twice the threshold. The others use that the error has rank at most 2r.
    """
    powers = {"operator": 0.0, "frobenius": 0.5, "nuclear": 1.0}
    if norm not in powers:
        raise ValueError(f'norm must be "operator", "frobenius" or "nuclear", not {norm!r}.')
    threshold = lowpopart_threshold(hardness, n, d, noise=noise, pilot_error=pilot_error, delta=delta)
    return 2 * threshold * (2 * rank) ** powers[norm]


@_checked
def warm_lowpopart_error_bound(
    hardness: Scalar,
    n: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar = 1.0,
    delta: Scalar = 0.05,
    norm: str = "operator",
) -> Array:
    """The same for Warm-LowPopArt, once n is large enough for its pilot's nuclear error to be below σ."""
    return lowpopart_error_bound(
        hardness, n / 2, d, rank, noise=noise, pilot_error=noise, delta=delta / 2, norm=norm
    )


@_checked
def nuclear_penalty(
    n: Scalar, d1: Scalar, d2: Scalar, *, noise: Scalar = 1.0, reward_bound: Scalar = 1.0
) -> Array:
    """`½(σ + R_max)·√(n·log(d1 + d2))`, the penalty of the published nuclear-norm baseline."""
    return (noise + reward_bound) / 2 * jnp.sqrt(n * jnp.log(d1 + d2))


@_checked
def lpa_etc_exploration(
    hardness: Scalar, horizon: Scalar, rank: Scalar = 1, *, noise: Scalar = 1.0, reward_bound: Scalar = 1.0
) -> Array:
    """`n₀ = (σ²·r²·B·T² / R_max²)^(1/3)`."""
    return jnp.cbrt(hardness) * (noise * rank * horizon / reward_bound) ** (2 / 3)


@_checked
def nuc_etc_exploration(
    c_min: Scalar, horizon: Scalar, rank: Scalar = 1, *, noise: Scalar = 1.0, norm_bound: Scalar = 1.0
) -> Array:
    """`n₀ = (σ²·r²·T² / (C_min²·S*²))^(1/3)`."""
    return jnp.cbrt(noise * rank * horizon / (c_min * norm_bound)) ** 2


@_checked
def lpa_estr_exploration(
    hardness: Scalar, horizon: Scalar, d: Scalar, *, singular_bound: Scalar = 1.0
) -> Array:
    """`n₀ = √(√d·B·T) / S_r`."""
    return jnp.sqrt(d**0.5 * hardness * horizon) / singular_bound


@_checked
def low_estr_exploration(
    c_min: Scalar,
    c_max: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    norm_bound: Scalar = 1.0,
    singular_bound: Scalar = 1.0,
) -> Array:
    """`n₀ = √(r·d^1.5·λmax(Q)·T)·S* / (C_min·S_r)`, with `c_max` for λmax(Q)."""
    return jnp.sqrt(rank * d**1.5 * c_max * horizon) * norm_bound / (c_min * singular_bound)


@_checked
def estr_exploration(
    conditioning: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    singular_bound: Scalar = 1.0,
) -> Array:
    """`n₀ = ‖X₀⁻¹‖·‖Z₀⁻¹‖·σ·d^1.5·√(rT)·S*² / S_r³`, with `conditioning` for the product of the norms."""
    return conditioning * noise * d**1.5 * jnp.sqrt(rank * horizon) * norm_bound**2 / singular_bound**3


@_checked
def lpa_etc_regret_bound(
    hardness: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar = 1.0,
    reward_bound: Scalar = 1.0,
    delta: Scalar = 0.05,
) -> Array:
    """LPA-ETC's regret with probability 1 − δ, for arms of operator norm at most one.

    Each exploring round costs at most 2·R_max, and each later one twice the nuclear error.
    """
    n0 = jnp.clip(
        lpa_etc_exploration(hardness, horizon, rank, noise=noise, reward_bound=reward_bound), 2, horizon
    )
    error = warm_lowpopart_error_bound(hardness, n0, d, rank, noise=noise, delta=delta, norm="nuclear")
    return 2 * reward_bound * n0 + 2 * (horizon - n0) * jnp.minimum(error, reward_bound)


@_checked
def lpa_estr_regret_rate(
    hardness: Scalar,
    horizon: Scalar,
    d: Scalar,
    *,
    noise: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    singular_bound: Scalar = 1.0,
) -> Array:
    """`σ·(S*/S_r)·√(√d·B·T)`: LPA-ESTR's regret bound, which the paper states without its constant."""
    return noise * norm_bound * lpa_estr_exploration(hardness, horizon, d, singular_bound=singular_bound)


@_checked
def regret_lower_bound(
    c_min: Scalar, horizon: Scalar, rank: Scalar = 1, *, noise: Scalar = 1.0, reward_bound: Scalar = 1.0
) -> Array:
    """`(σ²·R_max·r·T² / C)^(1/3) / 64`: no policy does better on `arms.lower_bound_instance`, for d ≫ r."""
    return jnp.cbrt(reward_bound * rank / c_min) * (noise * horizon) ** (2 / 3) / 64


@_checked
def regret_rates(
    hardness: Scalar,
    c_min: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    reward_bound: Scalar = 1.0,
    norm_bound: Scalar = 1.0,
    singular_bound: Scalar = 1.0,
    stein_constant: Scalar | None = None,
) -> dict[str, Array]:
    """Table 1: each algorithm's regret rate at unit noise, by name.

    `stein_constant` is G-ESTT's M; the default, d, gives the table's rate on the operator-norm ball. ESTR's
    λ₁ is taken as `norm_bound`.
    """
    root, spread = jnp.sqrt(horizon), norm_bound / singular_bound
    stein = d if stein_constant is None else stein_constant
    return {
        "OFUL": d**2 * root,
        "ESTR": (rank * d / c_min) ** 0.5 * root * spread**3,
        "ε-FALB": d**1.5 * root,
        "rO-UCB": (rank * d**3) ** 0.5 * root,
        "LowLOC": (rank * d**3) ** 0.5 * root,
        "LowESTR": d**0.25 * rank**0.5 / c_min * root * spread,
        "G-ESTT": d**0.25 * (rank * d * stein) ** 0.5 * root * spread,
        "lower bound": rank * d * root,
        "LPA-ETC": jnp.cbrt(reward_bound * rank**2 * hardness) * horizon ** (2 / 3),
        "LPA-ESTR": lpa_estr_regret_rate(hardness, horizon, d, norm_bound=spread),
    }
