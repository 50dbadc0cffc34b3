"""Every formula against its statement, and the bounds against the methods outside their conditions."""

import jax
import numpy as np
import oracles
import pytest
from numpy import log, sqrt

import lpa_jax as lpa
from lpa_jax import theory

KEY = jax.random.key(0)
B, C, N, T, D, R, SIGMA, BOUND, S, LEAST, DELTA = 150.0, 0.07, 3e9, 1e12, 5, 3, 0.6, 1.7, 2.9, 0.8, 0.02
TOLD, SPECTRUM = {"noise": SIGMA, "reward_bound": BOUND}, {"norm_bound": S, "singular_bound": LEAST}
PILOT = {"noise": SIGMA, "pilot_error": BOUND, "delta": DELTA}
THRESHOLD, N0 = (
    2 * (SIGMA + BOUND) * sqrt(B * log(2 * D / DELTA) / N),
    (SIGMA**2 * R**2 * B * T**2 / BOUND**2) ** (1 / 3),
)


def warm(n, pilot_error=SIGMA):
    return 4 * (SIGMA + pilot_error) * sqrt(2 * B * log(4 * D / DELTA) / n)


UNIT = {"noise": 1, "reward_bound": 1}
FORMULAS = [
    ("lowpopart_threshold", (B, N, D), PILOT, THRESHOLD),
    ("lowpopart_error_bound", (B, N, D, R), PILOT, 2 * THRESHOLD),
    ("lowpopart_error_bound", (B, N, D, R), {**PILOT, "norm": "frobenius"}, 2 * THRESHOLD * sqrt(2 * R)),
    ("lowpopart_error_bound", (B, N, D, R), {**PILOT, "norm": "nuclear"}, 4 * R * THRESHOLD),
    ("warm_lowpopart_error_bound", (B, N, D, R), {**TOLD, "delta": DELTA}, warm(N)),
    (
        "warm_lowpopart_error_bound",
        (B, 900, D, R),
        {**TOLD, "delta": DELTA},
        warm(900, 2 * R * warm(900, BOUND)),
    ),
    ("nuclear_penalty", (N, 3, 8), TOLD, (SIGMA + BOUND) / 2 * sqrt(N * log(11))),
    ("lpa_etc_exploration", (B, T, R), TOLD, N0),
    (
        "nuc_etc_exploration",
        (C, T, R),
        {"noise": SIGMA, "norm_bound": S},
        (SIGMA * R * T / (C * S)) ** (2 / 3),
    ),
    ("lpa_estr_exploration", (B, T, D), {"singular_bound": LEAST}, sqrt(sqrt(D) * B * T) / LEAST),
    (
        "g_estt_exploration",
        (13, T, 4, 7, R),
        {"delta": DELTA, "singular_bound": LEAST},
        sqrt(13 * (4 + 7) * R * T * log((4 + 7) / DELTA)) / LEAST,
    ),
    ("low_estr_exploration", (C, 0.4, T, D, R), SPECTRUM, sqrt(R * D**1.5 * 0.4 * T) * S / (C * LEAST)),
    (
        "estr_exploration",
        (7, T, D, R),
        {**SPECTRUM, "noise": SIGMA},
        7 * SIGMA * D**1.5 * sqrt(R * T) * S**2 / LEAST**3,
    ),
    (
        "lpa_etc_regret_bound",
        (B, T, D, R),
        {**TOLD, "delta": DELTA},
        2 * BOUND * N0 + 4 * R * (T - N0) * warm(N0),
    ),
    ("lpa_estr_regret_rate", (B, T, D), {**SPECTRUM, "noise": 3}, 3 * S / LEAST * sqrt(sqrt(D) * B * T)),
    ("lpa_estr_regret_rate", (B, T, D), {**SPECTRUM, "noise": 0}, S / LEAST * sqrt(sqrt(D) * B * T)),
    ("regret_lower_bound", (C, T, R), TOLD, (SIGMA**2 * BOUND * R * T**2 / C) ** (1 / 3) / 64),
    ("regret_lower_bound", (C, 10, R), TOLD, BOUND * 10 / 1600),
    ("regret_lower_bound", (C, T, R), {**TOLD, "d": 50}, 0),
    ("regret_lower_bound", (2e-6, T, R), {"d": 40_000, **UNIT}, (R * T**2 / 2e-6) ** (1 / 3) / 64),
]


@pytest.mark.parametrize(
    ("name", "arguments", "keywords", "expected"), FORMULAS, ids=[each[0] for each in FORMULAS]
)
def test_a_formula_equals_its_statement(name, arguments, keywords, expected):
    assert getattr(theory, name)(*arguments, **keywords) == pytest.approx(expected, rel=1e-7)


def test_the_regret_rates_are_those_of_table_1():
    expected = {
        "OFUL": D**2 * sqrt(T),
        "ESTR": sqrt(R * D * T / C) * (S / LEAST) ** 3,
        "ε-FALB": sqrt(D**3 * T),
        "rO-UCB": sqrt(R * D**3 * T),
        "LowLOC": sqrt(R * D**3 * T),
        "LowESTR": D**0.25 * sqrt(R * T) / C * S / LEAST,
        "G-ESTT": D**0.25 * sqrt(R * D * 11 * T) * S / LEAST,
        "lower bound": R * D * sqrt(T),
        "LPA-ETC": (BOUND * R**2 * B * T**2) ** (1 / 3),
        "LPA-ESTR": D**0.25 * sqrt(B * T) * S / LEAST,
    }
    found = theory.regret_rates(B, C, T, D, R, reward_bound=BOUND, stein_constant=11, **SPECTRUM)
    assert {name: float(rate) for name, rate in found.items()} == pytest.approx(expected)
    assert {name for name, *_ in FORMULAS} | {"regret_rates"} == set(theory.__all__)


def test_a_bad_traced_argument_gives_nan():
    threshold = jax.jit(
        lambda delta: theory.lowpopart_threshold(B, N, D, noise=1, pilot_error=1, delta=delta)
    )
    found = threshold(np.array([0.1, -1, 1.5]))
    assert np.isnan(found).tolist() == [False, True, True]


@pytest.mark.parametrize("noise", [0.0, 1e-3, 0.3])
def test_bounds_hold_with_little_or_no_noise(noise):
    arms, theta = lpa.arms.operator_ball(KEY, 40, 3, 4), lpa.arms.random_theta(KEY, 3, 4)
    design = lpa.optimal_design(arms)
    trace = lpa.simulate(
        KEY, lpa.policies.lpa_etc(noise=noise, reward_bound=1), lpa.Bandit(arms, theta, noise), 10_000
    )
    assert trace.regret[-1] <= theory.lpa_etc_regret_bound(
        design.value, 10_000, 4, noise=noise, reward_bound=1
    )
    samples = lpa.sample(KEY, arms, design.weights, theta, 20_000, noise)
    warm = lpa.warm_lowpopart(samples, noise, 1, rank=1).matrix - theta
    plain = lpa.lowpopart(samples, noise, pilot_error=1, rank=1).matrix - theta
    assert np.linalg.norm(warm, 2) <= theory.warm_lowpopart_error_bound(
        design.value, 20_000, 4, noise=noise, reward_bound=1
    )
    assert oracles.nuclear_norm(warm) < 1.5 * oracles.nuclear_norm(plain)


def test_the_regret_bound_of_lpa_etc_grows_with_the_horizon_and_never_passes_the_worst_regret(recorded):
    horizons, noises = np.geomspace(10, 1e14, 27), np.array([[0], [1e-3], [0.05], [0.6], [5]])
    bounds = np.asarray(theory.lpa_etc_regret_bound(B, horizons, D, R, noise=noises, reward_bound=BOUND))
    assert np.all(np.diff(bounds) > 0) and np.all(bounds <= 2 * BOUND * horizons * (1 + 1e-12))
    recorded(np.log(bounds))


@pytest.mark.parametrize(("c_min", "applies"), [(7e-7, False), (8e-7, True), (2.4e-6, True), (2.6e-6, False)])
def test_the_lower_bound_applies_only_between_its_limits_on_c_min(c_min, applies):
    assert bool(theory.regret_lower_bound(c_min, T, R, d=40_000, **UNIT)) == applies
    assert not theory.regret_lower_bound(8.35e-6, T, R, d=11_990, **UNIT)


@pytest.mark.parametrize("name", ["hardness", "delta"])
def test_one_bad_value_in_an_array_is_refused(name):
    with pytest.raises(ValueError, match=name):
        theory.lowpopart_threshold(
            **{
                "hardness": B,
                "n": N,
                "d": D,
                "noise": 1,
                "pilot_error": 1,
                name: [0.1, -1 if name == "hardness" else 2],
            }
        )
