"""Which means of several trials clicks and counts can give."""

import pytest
from calls import EPS

import lpa_jax as lpa
from lpa_jax.estimators.trials import with_trials


@pytest.mark.parametrize(
    ("family", "mean", "trials", "possible"),
    [
        ("poisson", 1000 / 7 * (1 + 4 * EPS), 7, True),
        ("poisson", 1000 / 7 * (1 + 16 * EPS), 7, False),
        ("poisson", -2, 0.5, False),
        ("bernoulli", 0.4, 2.5, False),
        ("bernoulli", 1.5, 2, False),
    ],
)
def test_a_mean_times_its_trials_must_be_a_possible_count_up_to_rounding(family, mean, trials, possible):
    samples = lpa.Samples(lpa.arms.entries(1, 2), [0, 1, 0], [0.5, mean, 0.123], size=2)
    if possible:
        assert with_trials(samples, family, [2, trials, 1])[0].family == family
    else:
        with pytest.raises(ValueError, match=r"response\[1\] is"):
            with_trials(samples, family, [2, trials, 1])
