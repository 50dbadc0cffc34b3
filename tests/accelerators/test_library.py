"""The design, the estimators and the policies go through the real compilers, each seed with its own arms."""

import functools
import re

import jax
import jax.numpy as jnp
import pytest
from targets import compile_for, round_launches

import lpa_jax as lpa
from lpa_jax import policies
from lpa_jax.linalg import kernels

SEEDS = 256
KEYS = (SEEDS, 2), "uint32"
WITH_A_DESIGN = "lpa_etc", "nuc_etc", "lpa_estr", "low_estr", "explore_then_commit", "explore_then_refine"
WITH_A_DESIGN += "phased_elimination", "rage"
# A design of 576 arms has a Newton matrix of side 299. A TPU pads it to 304×384, and factors it by blocks in
# four copies.
NEWTON_ON_A_TPU = 4 * 304 * 384 * 4
# Where a rule sets n₀, a frame has room for the arm and reward of every round, and its loops make two copies.
KEPT_SAMPLES = 3 * 8 * 100_000
# Elimination designs on the dense arms, with a Newton matrix of side 576. The XY design also compares 2,304
# candidate directions with 3,456 others.
DENSE_DESIGN = {"phased_elimination": 4 * 576**2 * 4, "rage": 4 * 576**2 * 4 + 2304 * 3456 * 4}


def design(key):
    return lpa.optimal_design(lpa.arms.frobenius_sphere(key, 100, 5, 5)).weights


def samples(key, family="gaussian", optimal=False):
    a, b, c = jax.random.split(key, 3)
    arms, theta = lpa.arms.frobenius_sphere(a, 60, 3, 4), lpa.arms.random_theta(b, 3, 4)
    weights = lpa.optimal_design(arms).weights if optimal else jnp.ones(60)
    return lpa.sample(c, arms, weights, theta, 1000, family=family), theta


def table(key):
    found = lpa.sample(key, lpa.arms.entries(8, 12), jnp.ones(96), lpa.arms.random_theta(key, 8, 12), 50)
    return lpa.posterior(key, found).matrix


def click_table(key):
    arms, theta = lpa.arms.entries(8, 12), lpa.arms.random_theta(key, 8, 12)
    found = lpa.sample(key, arms, jnp.ones(96), theta, 500, family="poisson")
    return lpa.posterior(key, found).interval()


def estimate(name):
    return lambda key: getattr(lpa, name)(samples(key)[0]).matrix


def play(name):
    def run(key):
        a, b, c = jax.random.split(key, 3)
        bandit = lpa.Bandit(lpa.arms.random_bilinear(a, 24, 24, 6, 6), lpa.arms.random_theta(b, 6, 6))
        told = {"estimate": bandit.theta, "complement_ridge": 9.0} if name == "low_oful" else {}
        return lpa.simulate(c, getattr(policies, name)(**told), bandit, 100_000).regret

    return run


def changing_arms(key):
    bandit = lpa.ContextualBandit(
        lambda key, t: lpa.arms.frobenius_sphere(key, 20, 6, 6), lpa.arms.random_theta(key, 6, 6)
    )
    return lpa.simulate(key, policies.oful(), bandit, 100_000).regret


WORK = {
    "optimal_design": design,
    **{name: estimate(name) for name in ("lowpopart", "warm_lowpopart", "nuclear_least_squares", "fit")},
    "gl_lowpopart": lambda key: lpa.gl_lowpopart(*samples(key, "bernoulli")).matrix,
    "posterior": table,
    "posterior on counts": click_table,
    **{name: play(name) for name in policies.__all__},
    "changing_arms": changing_arms,
}


@pytest.mark.parametrize("name", WORK)
def test_compiles_in_little_memory_with_nothing_done_on_the_host(chip, name, figures):
    program = compile_for(chip, jax.vmap(WORK[name]), KEYS)
    launches = round_launches(program.text) if chip == "H100" else None
    figures(name, seconds=program.seconds, kB_a_seed=program.memory / SEEDS / 1e3, launches=launches or 0)
    allowed = 2e6 + NEWTON_ON_A_TPU * (chip == "v5e" and name in WITH_A_DESIGN)
    allowed += DENSE_DESIGN.get(name, 0)
    assert program.memory / SEEDS < allowed + KEPT_SAMPLES * name.startswith("explore_then")
    assert not re.search("callback|is_host_transfer=true", program.text)
    if chip == "H100" and name in ("oful", "low_oful", "lpa_estr", "low_estr", "estr", "ro_ucb"):
        assert launches <= 8


@functools.cache
def jax_svd_seconds(chip, *shape):
    return compile_for(
        chip, functools.partial(jnp.linalg.svd, full_matrices=False), (shape, "float32")
    ).seconds


@pytest.mark.parametrize("chip", ["v5e"])
@pytest.mark.parametrize("count", [600, 153_600])
def test_catoni_needs_none_of_the_librarys_svd(chip, count, figures):
    program = compile_for(chip, lpa.catoni, ((count, 3, 3), "float32"))
    share = program.seconds / jax_svd_seconds(chip, 600, 3, 3)
    figures(
        f"catoni of {count:,} 3×3",
        seconds=program.seconds,
        of_the_svd_of_600=share,
        B_each=program.memory / count,
    )
    assert "cholesky" not in program.text.lower()  # the library's SVD is built on Cholesky and QR steps
    assert program.memory / count < 1000


@pytest.mark.parametrize("chip", ["v5e"])
def test_a_trial_with_its_own_arms_and_design(chip, figures):
    def trial(key):
        found, theta = samples(key, optimal=True)
        return jnp.linalg.norm(lpa.lowpopart(found, rank=1).matrix - theta)

    program = compile_for(chip, jax.vmap(trial), ((64, 2), "uint32"))
    share = program.seconds / jax_svd_seconds(chip, 64 * 60, 3, 4)
    figures("64 whole trials", seconds=program.seconds, of_the_svd=share, kB_a_seed=program.memory / 64 / 1e3)
    assert program.memory / 64 < 1e6


@pytest.mark.parametrize("chip", ["H100"])
@pytest.mark.parametrize(("name", "shape"), [("svd", (40, 34)), ("qr", (200, 4))])
def test_no_library_call_goes_through_a_batch_matrix_by_matrix(chip, name, shape):
    shapes = (256, *shape), "float32"
    assert "cusolver" in compile_for(chip, getattr(jnp.linalg, name), shapes).text
    assert "cusolver_" not in compile_for(chip, getattr(kernels, name), shapes).text
