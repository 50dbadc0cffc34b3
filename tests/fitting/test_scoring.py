"""`fit` on clicks and counts, against SciPy's maximum likelihood."""

import numpy as np
import pytest
import scipy.optimize
from family_cases import ARMS, CUMULANT, MEAN, SLOPE, drawn, link
from numpy.testing import assert_allclose
from scipy.special import expit

import lpa_jax as lpa


@pytest.mark.parametrize(("family", "dtype"), [("bernoulli", "float32"), ("poisson", "float64")])
def test_fit_is_maximum_likelihood_with_its_errors(family, dtype, recorded, rng):
    samples = drawn(family)
    counts, sums = map(np.asarray, samples.tally())
    found = lpa.fit(
        lpa.Samples(ARMS.astype(dtype), samples.index, samples.response.astype(dtype), family=family)
    )

    def values(factors):
        return link(factors[:6].reshape(3, 2) @ factors[6:].reshape(2, 4))

    best = scipy.optimize.minimize(
        lambda f: counts @ CUMULANT[family](values(f)) - sums @ values(f), rng.normal(size=14) / 9
    ).x
    jacobian, slope = scipy.optimize.approx_fprime(best, values), SLOPE[family](values(best))
    errors = np.sqrt(
        np.diag(jacobian @ np.linalg.pinv(jacobian.T * (counts * slope) @ jacobian, 1e-6) @ jacobian.T)
    )
    assert found.converged and found.rank == 2
    at_its_rank = found.left * found.singular_values @ found.right.T
    assert np.abs((link(at_its_rank) - values(best)) / errors).max() < 0.3
    widening = found.standard_error(ARMS) / (errors * slope)
    assert widening.min() > 0.97 and widening.mean() < 1.25
    on_the_link = found.standard_error(ARMS) / SLOPE[family](link(found.matrix))
    ends = [MEAN[family](link(found.matrix) + z * on_the_link) for z in (-1.96, 1.96)]
    assert_allclose(found.interval(ARMS), ends, rtol=3e-3)
    recorded(found.matrix, found.noise, found.interval(ARMS), rtol=1e-9 if dtype == "float64" else 1e-3)


@pytest.mark.parametrize("case", ["separated", "nothing", "rare", "holes"])
def test_fit_stays_finite_and_sensible(case, recorded):
    rates = {"separated": np.outer([1, -1, 1], [1, 1, -1, 1]) > 0, "nothing": np.zeros((3, 4))}
    rates = np.ravel(rates.get(case, expit(-np.outer([2, 2.2, 4], [2, 2.1, 2.2, 2.3]))))
    rng = np.random.default_rng(1)
    index = rng.integers(case == "holes", 12, 30_000)
    arms = lpa.arms.entries(3, 4, "float32")
    found = lpa.fit(
        lpa.Samples(arms, index, np.float32(rng.random(30_000) < rates[index]), family="bernoulli")
    )
    assert found.converged and found.shrunk == (case == "holes")
    assert np.isfinite([found.matrix.ravel(), *found.interval(arms)]).all()
    assert_allclose(found.predict(arms)[1:], rates[1:], atol=0.005)
    recorded(found.predict(arms), found.interval(arms), rtol=1e-2)
