"""The factored form of a belief and the one in the arms' span, against the literal formulas."""

import jax
import numpy as np
import pytest
from calls import once
from numpy.testing import assert_allclose
from scipy.special import expit

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax.arms.changing import ChangingArms

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
D1, D2, RANK, NOISE, NORM = 4, 5, 2, 0.3, 1.5
# The features have raw units and an offset.
X, Z = RNG.normal(size=(7, D1)) * [0.1, 1, 10, 1] + [0, 3, 0, 0], RNG.normal(size=(8, D2))
PAIRS, MATRICES = lpa.arms.bilinear(X, Z), np.einsum("ia,jb->ijab", X, Z).reshape(-1, D1, D2)
THETA = RNG.normal(size=(D1, RANK)) @ RNG.normal(size=(RANK, D2)) * [[1], [0.1], [0.01], [0.1]]
ETA = np.einsum("kab,ab->k", MATRICES, THETA)
MEAN = {"gaussian": lambda eta: eta, "bernoulli": expit, "poisson": np.exp}


def pulls_of(arm, reward, matrices=None):
    return parts.Pulls(arm, reward.astype(float), np.ones(len(arm), bool), matrices)


def prior_at(matrix, complement):
    def prior(belief):
        subspaces = parts.Subspaces.of(matrix, RANK)
        return subspaces, subspaces.by_block(inner=0.5, cross=0.1, complement=complement)

    return prior


def literal_posterior(matrices, arm, reward, at, complement):
    """The posterior mean of Θ under `prior_at`, and the standard deviation of each arm's mean."""
    u, _, vt = np.linalg.svd(at)
    outside = np.add.outer(np.arange(D1) >= RANK, 1 * (np.arange(D2) >= RANK))
    root = np.kron(u, vt.T) * NORM * np.sqrt(np.choose(outside, [0.5, 0.1, complement])).ravel()
    rows = matrices.reshape(len(matrices), -1) @ root
    covariance = np.linalg.inv(rows[arm].T @ rows[arm] / NOISE**2 + np.eye(D1 * D2))
    mean = root @ covariance @ rows[arm].T @ reward / NOISE**2
    return mean.reshape(D1, D2), np.sqrt(np.sum(rows @ covariance * rows, axis=1))


@pytest.mark.parametrize("form", ["bilinear", "entries", "span"])
def test_the_posterior_under_a_prior_is_the_literal_one(form, rng):
    """The factored form is the dense one with no variance on the complement."""
    few = rng.normal(size=(9, D1, D2)) * [[0.01], [1], [100], [1]]
    arms = {"bilinear": PAIRS, "entries": lpa.arms.entries(D1, D2), "span": lpa.arms.as_arms(few)}[form]
    matrices, complement = np.asarray(arms), 0.02 * (form == "span")
    arm = rng.integers(len(arms) - 1, size=300)
    reward = np.einsum("kab,ab->k", matrices[arm], THETA) + NOISE * rng.normal(size=300)

    def posterior():
        belief = parts.Belief.start(arms, noise=NOISE, norm_bound=NORM, rank=RANK, factored=form != "span")
        belief = belief.add(pulls_of(arm, reward)).update(prior_at(THETA, complement), spread=0.5)
        return belief.estimate, belief.draw(KEY, 4000, lpa.Offer(arms))

    estimate, draws = once(posterior)
    mean, deviations = literal_posterior(matrices, arm, reward, THETA, complement)
    assert_allclose(estimate, mean, atol=1e-8)
    assert_allclose((draws.mean(0) - np.einsum("kab,ab->k", matrices, mean)) / deviations, 0, atol=0.04)
    assert_allclose(draws.std(0), 0.5 * deviations, rtol=0.05)


@pytest.mark.parametrize(
    ("family", "changing"), [("gaussian", True), ("bernoulli", False), ("poisson", True)]
)
def test_the_fit_is_a_stationary_point_of_the_penalised_likelihood(family, changing, rng):
    """Θ* has full rank, so the model fits only roughly."""
    arm, rough = rng.integers(len(PAIRS), size=600), ETA + 0.1 * rng.normal(size=len(ETA))
    means = MEAN[family](rough[arm])
    draw = {"gaussian": rng.normal, "bernoulli": lambda p: rng.random(600) < p, "poisson": rng.poisson}
    reward = draw[family](means)
    arms = ChangingArms(jax.tree.map(lambda side: side[None], PAIRS), 1) if changing else PAIRS

    def fitted():
        told = {"noise": 1.0} if family == "gaussian" else {}
        belief = parts.Belief.start(
            arms, norm_bound=NORM, family=family, rank=RANK, factored=True, keep=600, **told
        )
        belief = belief.add(pulls_of(arm, reward, MATRICES[arm] if changing else None))
        belief = jax.lax.fori_loop(0, 100, lambda _, belief: belief.update(), belief)
        return NORM * belief.isotropic(RANK)[1], belief.status

    fit, status = once(fitted)
    residuals = reward - MEAN[family](np.einsum("kab,ab->k", MATRICES[arm], fit))
    gradient = np.einsum("k,kab->ab", residuals, MATRICES[arm]) - RANK * (D1 + D2 - RANK) / NORM**2 * fit
    u, s, vt = np.linalg.svd(fit)
    assert status == 0 and s[RANK - 1] > 1e-3 and s[RANK] < 1e-12 and np.abs(gradient).max() > 0.1
    assert_allclose(np.r_[(u[:, :RANK].T @ gradient).ravel(), (gradient @ vt[:RANK].T).ravel()], 0, atol=1e-5)


def test_with_too_low_a_rank_a_well_measured_arm_is_judged_by_its_own_rewards(rng):
    arm = np.repeat(np.arange(len(PAIRS) - 1), 400)  # The last arm is never pulled.
    reward = ETA[arm] + NOISE * rng.normal(size=len(arm))

    def prior(belief):
        subspaces = parts.Subspaces.of(belief.isotropic(1)[1], 1)
        return subspaces, subspaces.by_block(inner=1, cross=0.3, complement=0)

    def assessed():
        belief = parts.Belief.start(PAIRS, noise=NOISE, norm_bound=NORM, rank=1, factored=True)
        belief = jax.lax.fori_loop(0, 8, lambda _, b: b.update(prior), belief.add(pulls_of(arm, reward)))
        draws = belief.update(prior).draw(KEY, 4000, lpa.Offer(PAIRS))
        return *belief.assess(prior), draws, PAIRS.values(belief.estimate)

    means, errors, draws, of_the_fit = once(assessed)
    own_error = NOISE / 400**0.5
    assert np.abs(of_the_fit - ETA).max() > 20 * own_error
    assert np.abs(means - ETA)[:-1].max() < 4 * own_error
    assert_allclose(errors[:-1], own_error, rtol=0.05)
    assert errors[-1] > 4 * own_error
    assert_allclose((draws.mean(0) - means) / errors, 0, atol=0.1)
    assert_allclose(draws.std(0), errors, rtol=0.1)


def test_the_factored_form_learns_its_scales_and_the_level_in_any_unit(rng):
    arm = rng.integers(len(PAIRS), size=2000)
    reward = ETA[arm] + NOISE * rng.normal(size=2000)

    @jax.jit
    def learnt(reward):
        belief = parts.Belief.start(PAIRS, learn=True, rank=RANK, factored=True)
        belief = belief.add(parts.Pulls(arm, reward, np.ones(2000, bool))).update()
        return belief._scales, belief.estimate

    (level, noise, norm), estimate = learnt(reward)
    assert abs(level) < 0.05 and noise == pytest.approx(NOISE, rel=0.05)
    assert 0.7 < norm / np.linalg.norm(THETA) < 2
    assert np.linalg.norm(estimate - THETA) < 0.15 * np.linalg.norm(THETA)
    moved, larger = learnt(1e6 * (reward + 100))
    assert_allclose(np.array(moved), 1e6 * np.array([level + 100, noise, norm]), rtol=1e-6)
    assert_allclose(larger, 1e6 * estimate, atol=1)


def test_in_the_span_the_isotropic_posterior_and_the_fit_are_the_literal_ones(rng):
    few, arm = rng.normal(size=(12, D1, D2)), rng.integers(12, size=100)
    reward, ridge = rng.normal(size=100), NOISE**2 * D1 * D2 / NORM**2

    def isotropic():
        belief = parts.Belief.start(few, noise=NOISE, norm_bound=NORM)
        return belief.add(pulls_of(arm, reward)).update().isotropic(RANK)

    def solved(rows):
        return np.linalg.inv(rows.T @ rows + ridge * np.eye(rows.shape[1]))

    rows = few[arm].reshape(100, -1)
    mean = (solved(rows) @ rows.T @ reward).reshape(D1, D2)
    fit, matrices = mean, few[arm]
    for _half_sweep in range(4):
        other = np.linalg.svd(fit)[2][:RANK]
        on_factor = (matrices @ other.T).reshape(100, -1)
        fit, matrices = ((solved(on_factor) @ on_factor.T @ reward).reshape(-1, RANK) @ other).T, matrices.mT
    expected = mean / NORM, fit / NORM, np.diag(solved(rows)).mean() * (NOISE / NORM) ** 2
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-9), once(isotropic), expected)


def test_the_form_is_chosen_by_size():
    def is_factored(d1, d2, **given):
        return jax.eval_shape(
            lambda: parts.Belief.start(lpa.arms.entries(d1, d2), noise=1, norm_bound=1, **given)
        ).factored

    assert is_factored(16, 17, rank=2)
    assert not is_factored(16, 16, rank=2) and not is_factored(16, 17, rank=5)
    assert not is_factored(16, 17) and not is_factored(16, 17, rank=2, factored=False)


@pytest.mark.parametrize(
    ("arms", "given", "cause"),
    [
        (MATRICES, {"rank": 1}, "bilinear or entry arms"),
        (PAIRS, {}, "the rank"),
        (ChangingArms(lpa.arms.entries(2, 3), 8), {"rank": 1}, "a horizon that is not traced"),
    ],
)
def test_the_factored_form_names_what_it_lacks(arms, given, cause):
    with pytest.raises(ValueError, match=f"factored=True needs {cause}"):
        parts.Belief.start(arms, factored=True, **given)
