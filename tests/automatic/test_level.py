"""A level that the arms cannot express is refused, for every estimator and kind of arms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.automatic.level import check_level, constant_in

RNG, INDEX = np.random.default_rng(0), np.arange(192) % 48
X, Z = RNG.normal(size=(8, 2)), RNG.normal(size=(6, 2))
SIGNAL, NOISE = 3 * np.outer(X[:, 0], Z[:, 0]).ravel()[INDEX], 0.1 * RNG.normal(size=192)
KINDS = {
    "bilinear": lambda arms: arms,
    "dense": lambda arms: lpa.arms.as_arms(arms.dense()),
    "subspace": lpa.arms.subspace,
    "hermitian": lambda arms: lpa.arms.hermitian(
        (arms.dense() + arms.dense().mT) / 2 + 1j * (arms.dense() - arms.dense().mT)
    ),
}


def arms_of(kind, constant=False):
    x, z = (np.c_[side[:, 0], np.ones(len(side))] if constant else side for side in (X, Z))
    return KINDS[kind](lpa.arms.bilinear(x, z))


def zero(samples):
    return np.zeros((2, 2))


@pytest.mark.parametrize(
    ("kind", "estimator"),
    [(kind, estimator) for kind in KINDS for estimator in (None, "least_squares")]
    + [("bilinear", each) for each in ("lowpopart", "warm_lowpopart", "nuclear_least_squares", zero)],
)
def test_a_missed_level_is_refused_and_values_without_one_are_not(kind, estimator):
    arms = arms_of(kind)
    with pytest.raises(ValueError, match="lack a constant"):
        lpa.estimate(lpa.Samples(arms, INDEX, 50 + SIGNAL + NOISE), estimator)
    assert lpa.estimate(lpa.Samples(arms, INDEX, SIGNAL + NOISE), estimator).notes == ()


@pytest.mark.parametrize("estimator", [None, "gl_lowpopart"])
def test_rare_clicks_need_a_constant_too(estimator, rng):
    samples = lpa.Samples(arms_of("bilinear"), INDEX, rng.binomial(1, 0.05, 192), family="bernoulli")
    with pytest.raises(ValueError, match="lack a constant"):
        lpa.estimate(samples, estimator)


def test_the_side_is_named_and_a_small_miss_gets_a_note():
    arms = lpa.arms.bilinear(np.c_[X[:, 0], np.ones(8)], Z)
    (remark,) = lpa.estimate(lpa.Samples(arms, INDEX, 0.3 + SIGNAL + NOISE)).notes
    assert remark.startswith("The features of the columns lack a constant")


@pytest.mark.parametrize("kind", KINDS)
def test_arms_with_a_constant_express_any_level(kind):
    arms = arms_of(kind, constant=True)
    assert_allclose(arms.values(constant_in(arms)), 1)
    assert constant_in(arms_of(kind)) is None
    assert check_level(lpa.Samples(arms, INDEX, 50 + NOISE), None, lambda: np.zeros(48), robust=False) == ()


def test_positive_features_express_only_a_part_of_a_level():
    arms = lpa.arms.bilinear(np.abs(X) + 1, np.abs(Z) + 1)
    with pytest.raises(ValueError, match="lack a constant"):
        lpa.estimate(lpa.Samples(arms, INDEX, 50 + NOISE))


def test_a_level_that_comes_from_positive_features_is_not_their_fault():
    arms = lpa.arms.bilinear(np.abs(X), np.abs(Z))
    samples = lpa.Samples(arms, INDEX, arms.values(np.ones((2, 2)))[INDEX] + NOISE)
    assert check_level(samples, None, lambda: np.zeros(48), robust=False) == ()


def test_lines_with_too_little_exposure_for_any_event_show_no_level():
    exposure = np.where(np.arange(192) < 4, 1e4, 1e-4)
    samples = lpa.Samples(arms_of("bilinear"), INDEX, 1.0 * (exposure > 1), family="poisson")
    assert check_level(samples, exposure, lambda: np.ones(48), robust=False) == ()


def test_outliers_on_one_side_are_no_level_for_a_robust_fit():
    samples = lpa.Samples(arms_of("bilinear"), INDEX, SIGNAL + NOISE + 100 * (np.arange(192) % 7 == 0))
    found = lpa.estimate(samples, robust=True)
    assert found.notes == ()
    assert_allclose(found.values, SIGNAL[:48], atol=0.3)


def test_rates_in_a_subspace_with_a_constant_have_their_level_in_the_matrix(rng):
    arms, exposure = arms_of("subspace", constant=True), np.full(192, 1000.0)
    rates = rng.poisson(exposure * np.exp(SIGNAL / 10 - 3)) / exposure
    found = lpa.estimate(lpa.Samples(arms, INDEX, rates), family="poisson", trials=exposure)
    assert_allclose(np.exp(arms.values(found.matrix)), found.values, rtol=1e-6)
