"""The paper's bounds, exploration lengths and rates, as functions.

Throughout, `hardness` is B(Q), `c_min` is λmin(Q), `d` is max(d1, d2), `noise` is σ, `reward_bound` is R_max,
`norm_bound` is `S* ≥ ‖Θ*‖*`, and `singular_bound` is S_r, at most the least nonzero singular value of Θ*.
The noise and the bounds have units, and so no defaults. Arguments broadcast and may be traced.

Bounds carry the constants of the proofs; rates drop constants and logarithms. Outside a theorem's conditions
a bound is weaker, and still holds. All take the arms to have operator norm at most one. Lengths are real
numbers, which the policies round up and cap at the horizon.
"""

import functools
import inspect
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import _checks as check
from lpa_jax import _host
from lpa_jax._jax import F, Scalar

__all__ = [
    "estr_exploration",
    "g_estt_exploration",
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

EXPLORATION_FLOOR = 10
"""The ETC policies explore for at least this many times r²·B or r²/C_min: with no noise, n₀ would be zero."""
_MAY_BE_ZERO = ("noise", "pilot_error")


def _checked(function: F) -> F:
    """Refuse concrete arguments out of range, and pass integers as floats, whose powers cannot overflow."""
    signature = inspect.signature(function)

    def argument(name: str, value: Any) -> Any:
        if value is None or isinstance(value, str):
            return value
        limit, positive = 1 if name == "delta" else np.inf, name not in _MAY_BE_ZERO
        if not check.concrete(check.real(name, value)):
            return jnp.where((value > 0 if positive else value >= 0) & (value < limit), value * 1.0, jnp.nan)
        value = _host.array(name, value)
        for extreme in (np.min(value), np.max(value)):
            check.number(name, extreme, positive=positive, below=limit)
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
    noise: Scalar,
    pilot_error: Scalar,
    delta: Scalar = 0.05,
) -> Array:
    """LowPopArt's singular-value threshold, `2(σ + R₀)·√(B·log(2d/δ)/n)`.

    With probability 1 − δ it bounds `‖unthresholded − Θ*‖op`.

    Examples:
        >>> round(float(lpa.theory.lowpopart_threshold(18, n=10_000, d=3, noise=1, pilot_error=1)), 2)
        0.37
    """
    return 2 * (noise + pilot_error) * jnp.sqrt(hardness * jnp.log(2 * d / delta) / n)


@_checked
def lowpopart_error_bound(
    hardness: Scalar,
    n: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar,
    pilot_error: Scalar,
    delta: Scalar = 0.05,
    norm: str = "operator",
) -> Array:
    """LowPopArt's error with probability 1 − δ, in the "operator", "frobenius" or "nuclear" norm.

    The operator-norm bound is twice the threshold. The others use that the error has rank at most 2r.

    Examples:
        >>> round(float(lpa.theory.lowpopart_error_bound(18, n=10_000, d=3, noise=1, pilot_error=1)), 2)
        0.74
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
    noise: Scalar,
    delta: Scalar = 0.05,
    norm: str = "operator",
    reward_bound: Scalar,
) -> Array:
    """Warm-LowPopArt's error with probability 1 − δ: LowPopArt's bound for `n/2` and `δ/2`, with R₀ = σ.

    The theorem needs n so large that the pilot's nuclear error is below σ. Until then R₀ is that error.

    Examples:
        >>> round(float(lpa.theory.warm_lowpopart_error_bound(18, n=10**6, d=3, noise=1, reward_bound=1)), 2)
        0.11
    """
    half = {"noise": noise, "delta": delta / 2}
    pilot = lowpopart_error_bound(hardness, n / 2, d, rank, pilot_error=reward_bound, norm="nuclear", **half)
    return lowpopart_error_bound(
        hardness, n / 2, d, rank, pilot_error=jnp.maximum(noise, pilot), norm=norm, **half
    )


@_checked
def nuclear_penalty(n: Scalar, d1: Scalar, d2: Scalar, *, noise: Scalar, reward_bound: Scalar) -> Array:
    """`½(σ + R_max)·√(n·log(d1 + d2))`, the penalty of the published nuclear-norm baseline.

    Examples:
        >>> round(float(lpa.theory.nuclear_penalty(1000, 2, 3, noise=1, reward_bound=1)), 1)
        40.1
    """
    return (noise + reward_bound) / 2 * jnp.sqrt(n * jnp.log(d1 + d2))


@_checked
def lpa_etc_exploration(
    hardness: Scalar, horizon: Scalar, rank: Scalar = 1, *, noise: Scalar, reward_bound: Scalar
) -> Array:
    """LPA-ETC's exploration length, `n₀ = (σ²·r²·B·T² / R_max²)^(1/3)`.

    Examples:
        >>> round(float(lpa.theory.lpa_etc_exploration(27, horizon=1000, noise=1, reward_bound=1)))
        300
    """
    return jnp.cbrt(hardness) * (noise * rank * horizon / reward_bound) ** (2 / 3)


@_checked
def nuc_etc_exploration(
    c_min: Scalar, horizon: Scalar, rank: Scalar = 1, *, noise: Scalar, norm_bound: Scalar
) -> Array:
    """Nuc-ETC's exploration length, `n₀ = (σ²·r²·T² / (C_min²·S*²))^(1/3)`.

    Examples:
        >>> round(float(lpa.theory.nuc_etc_exploration(0.125, horizon=1000, noise=1, norm_bound=1)))
        400
    """
    return jnp.cbrt(noise * rank * horizon / (c_min * norm_bound)) ** 2


@_checked
def lpa_estr_exploration(hardness: Scalar, horizon: Scalar, d: Scalar, *, singular_bound: Scalar) -> Array:
    """LPA-ESTR's exploration length, `n₀ = √(√d·B·T) / S_r`.

    Examples:
        >>> round(float(lpa.theory.lpa_estr_exploration(50, horizon=10_000, d=4, singular_bound=1)))
        1000
    """
    return jnp.sqrt(d**0.5 * hardness * horizon) / singular_bound


@_checked
def g_estt_exploration(
    score_variance: Scalar,
    horizon: Scalar,
    d1: Scalar,
    d2: Scalar,
    rank: Scalar = 1,
    *,
    delta: Scalar = 0.2,
    singular_bound: Scalar,
) -> Array:
    """G-ESTT's exploration length, `n₀ = √(M·(d1 + d2)·r·T·log((d1 + d2)/δ)) / S_r`.

    M is `parts.Exploration.score_variance`.

    Examples:
        >>> round(float(lpa.theory.g_estt_exploration(4, 10_000, 2, 2, delta=4 / np.e**4, singular_bound=1)))
        800
    """
    return jnp.sqrt(score_variance * (d1 + d2) * rank * horizon * jnp.log((d1 + d2) / delta)) / singular_bound


@_checked
def low_estr_exploration(
    c_min: Scalar,
    c_max: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    norm_bound: Scalar,
    singular_bound: Scalar,
) -> Array:
    """LowESTR's exploration length, `n₀ = √(r·d^1.5·λmax(Q)·T)·S* / (C_min·S_r)`.

    `c_max` is λmax(Q).

    Examples:
        >>> round(float(lpa.theory.low_estr_exploration(0.1, 0.5, 10_000, 4, norm_bound=1, singular_bound=1)))
        2000
    """
    return jnp.sqrt(rank * d**1.5 * c_max * horizon) * norm_bound / (c_min * singular_bound)


@_checked
def estr_exploration(
    conditioning: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar,
    norm_bound: Scalar,
    singular_bound: Scalar,
) -> Array:
    """ESTR's exploration length, `n₀ = ‖X₀⁻¹‖·‖Z₀⁻¹‖·σ·d^1.5·√(rT)·S*² / S_r³`.

    `conditioning` is the product of the two norms.

    Examples:
        >>> round(float(lpa.theory.estr_exploration(2, 10_000, 4, noise=1, norm_bound=1, singular_bound=1)))
        1600
    """
    return (
        conditioning
        * d**1.5
        * jnp.sqrt(rank * horizon)
        * (noise / singular_bound)
        * (norm_bound / singular_bound) ** 2
    )


@_checked
def lpa_etc_regret_bound(
    hardness: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar,
    reward_bound: Scalar,
    delta: Scalar = 0.05,
) -> Array:
    """The regret of `lpa_etc` with probability 1 − δ, for the n₀ that it uses, floor included.

    Each exploring round costs at most 2·R_max, and each later one twice the nuclear error.

    Examples:
        >>> round(float(lpa.theory.lpa_etc_regret_bound(18, 10**8, 3, noise=1, reward_bound=1) / 10**8), 2)
        0.61
    """
    scales = {"noise": noise, "reward_bound": reward_bound}
    printed = lpa_etc_exploration(hardness, horizon, rank, **scales)
    n0 = jnp.minimum(jnp.ceil(jnp.maximum(printed, EXPLORATION_FLOOR * rank**2 * hardness)), horizon)
    proven = warm_lowpopart_error_bound(hardness, n0, d, rank, delta=delta, norm="nuclear", **scales)
    # A Catoni mean that assumes the standard deviation s errs by κ·(s + S²/s)/√2 if the true one is S.
    kappa = jnp.sqrt(hardness * jnp.log(4 * d / delta) / (n0 / 2))
    assumed = noise + jnp.maximum(noise, (noise + reward_bound) * jnp.sqrt(hardness / (n0 / 2)))
    actual = jnp.hypot(noise, 4 * rank * 2**0.5 * kappa * (noise + reward_bound))
    mistuned = 4 * rank * kappa * (assumed + actual * (actual / assumed)) / 2**0.5
    error = jnp.minimum(jnp.maximum(proven, mistuned), reward_bound)
    return 2 * reward_bound * n0 + 2 * (horizon - n0) * error


@_checked
def lpa_estr_regret_rate(
    hardness: Scalar,
    horizon: Scalar,
    d: Scalar,
    *,
    noise: Scalar,
    norm_bound: Scalar,
    singular_bound: Scalar,
) -> Array:
    """`σ·(S*/S_r)·√(√d·B·T)`: the regret bound of `lpa_estr(printed=True)`, stated without its constant.

    Its n₀ does not shrink with the noise, and neither does the cost of it: a σ below one counts as one.

    Examples:
        >>> rate = lpa.theory.lpa_estr_regret_rate(50, 10_000, 4, noise=1, norm_bound=1, singular_bound=1)
        >>> round(float(rate))
        1000
    """
    length = lpa_estr_exploration(hardness, horizon, d, singular_bound=singular_bound)
    return jnp.maximum(noise, 1) * norm_bound * length


@_checked
def regret_lower_bound(
    c_min: Scalar,
    horizon: Scalar,
    rank: Scalar = 1,
    *,
    noise: Scalar,
    reward_bound: Scalar,
    d: Scalar | None = None,
) -> Array:
    """`(σ²·R_max·r·T² / C)^(1/3) / 64`: every policy has this regret on *some* instance of a family.

    The proof needs `rε ≤ R_max/24`. A horizon too short for that gives `R_max·T/1600`. It also needs
    `d ≥ 4000·r` and `400·r/d² ≤ C ≤ 1/(10d)`: pass `d` to have them checked, and get zero where they fail.

    Examples:
        >>> round(float(lpa.theory.regret_lower_bound(0.001, horizon=10**9, noise=1, reward_bound=1) / 1000))
        156
    """
    printed = jnp.cbrt(reward_bound * rank / c_min) * (noise * horizon) ** (2 / 3) / 64
    applies = d is None or (d >= 4000 * rank) & (c_min >= 400 * rank / d**2) & (c_min <= 1 / (10 * d))
    return jnp.where(applies, jnp.minimum(printed, reward_bound * horizon / 1600), 0)


@_checked
def regret_rates(
    hardness: Scalar,
    c_min: Scalar,
    horizon: Scalar,
    d: Scalar,
    rank: Scalar = 1,
    *,
    reward_bound: Scalar,
    norm_bound: Scalar,
    singular_bound: Scalar,
    stein_constant: Scalar | None = None,
) -> dict[str, Array]:
    """The paper's Table 1: each algorithm's regret rate at unit noise, by name.

    `stein_constant` is G-ESTT's M; the default, d, gives the table's rate on the operator-norm ball. ESTR's
    λ₁ is taken as `norm_bound`.

    Examples:
        >>> bounds = {"reward_bound": 1, "norm_bound": 1, "singular_bound": 1}
        >>> round(float(lpa.theory.regret_rates(50, 0.05, horizon=10_000, d=4, **bounds)["OFUL"]))
        1600
    """
    root, condition = jnp.sqrt(horizon), norm_bound / singular_bound
    stein = d if stein_constant is None else stein_constant
    return {
        "OFUL": d**2 * root,
        "ESTR": (rank * d / c_min) ** 0.5 * root * condition**3,
        "ε-FALB": d**1.5 * root,
        "rO-UCB": (rank * d**3) ** 0.5 * root,
        "LowLOC": (rank * d**3) ** 0.5 * root,
        "LowESTR": d**0.25 * rank**0.5 / c_min * root * condition,
        "G-ESTT": d**0.25 * (rank * d * stein) ** 0.5 * root * condition,
        "lower bound": rank * d * root,
        "LPA-ETC": jnp.cbrt(reward_bound * rank**2 * hardness) * horizon ** (2 / 3),
        "LPA-ESTR": lpa_estr_regret_rate(
            hardness, horizon, d, noise=1, norm_bound=condition, singular_bound=1
        ),
    }
