"""What can be checked of GPU and TPU code, and of large problems, without the hardware or the memory."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpa_jax as lpa
from lpa_jax import policies
from lpa_jax._stages import is_round
from lpa_jax.sweeps.footprint import peak_bytes


def samples(key, x, z, weights=None, n=100):
    arms = lpa.arms.bilinear(x, z)
    weights = jnp.ones(len(arms)) if weights is None else weights
    return lpa.sample(key, arms, weights, lpa.arms.random_theta(key, *arms.shape[1:]), n)


def play(name):
    def run(key, x, z):
        theta = lpa.arms.random_theta(key, x.shape[1], z.shape[1])
        # The frames' defaults, the B design and `fit`, are slow to trace and have cases of their own.
        frame = {"design": "uniform", "estimator": lambda s: lpa.lowpopart(s, rank=1), "exploration": 500}
        told = {"low_oful": {"estimate": theta, "complement_ridge": 9.0}}
        told |= {"explore_then_commit": frame, "explore_then_refine": frame}
        policy = getattr(policies, name)(**told.get(name, {}))
        return lpa.simulate(key, policy, lpa.Bandit(lpa.arms.bilinear(x, z), theta), 5000).regret

    return run


def estimate(name):
    return lambda *given: getattr(lpa, name)(samples(*given)).matrix


def search(key, x, z):
    belief = lpa.posterior(key, lpa.Samples(lpa.arms.entries(5, 6), [0, 7], x[0]), x, z)
    rates = lpa.posterior(key, lpa.Samples(lpa.arms.entries(5, 6), [0, 7], x[0], family="poisson"))
    return lpa.propose(key, belief, 2), lpa.propose(key, rates, 2, "map"), belief.interval()


def clicks(key, x, z):
    found = lpa.sample(
        key, lpa.arms.bilinear(x, z), jnp.ones(30), jnp.outer(x[0], z[0]), 100, family="bernoulli"
    )
    return lpa.gl_lowpopart(found, lpa.nuclear_least_squares(found).matrix).matrix, lpa.fit(found).matrix


def changing_arms(key, x, z):
    bandit = lpa.ContextualBandit(lambda key, t: lpa.arms.frobenius_sphere(key, 4, 5, 7), jnp.ones((5, 7)))
    return lpa.simulate(key, policies.oful(), bandit, 5000).regret


def tomography(key, x, z):
    arms = lpa.arms.subspace(lpa.arms.hermitian(x[:, :, None] * x[:, None] + 0j))
    weights = lpa.optimal_design(arms, "XY", targets=jnp.tile(arms.dense(), (6, 1, 1))).weights
    found = lpa.sample(key, arms, weights, jnp.eye(2), 100)
    return [estimator(found).matrix for estimator in (lpa.fit, lpa.lowpopart, lpa.nuclear_least_squares)]


WORK = {
    "design": lambda key, x, z: [
        lpa.optimal_design(lpa.arms.bilinear(x, z).dense(), c).value for c in "BEAD"
    ],
    "product": lambda key, x, z: lpa.optimal_design(lpa.arms.bilinear(x, z), product=True).gap,
    "gradient": lambda key, x, z: jax.grad(lambda x: lpa.optimal_design(lpa.arms.bilinear(x, z)).value)(x),
    **{name: estimate(name) for name in ("lowpopart", "warm_lowpopart", "nuclear_least_squares", "fit")},
    **{name: play(name) for name in policies.__all__},
    "changing arms": changing_arms,
    "table": search,
    "clicks": clicks,
    "tomography": tomography,
}
BUILT_FROM_THE_REST = (
    "warm_lowpopart",
    "low_oful",
    "lpa_etc",
    "nuc_etc",
    "low_estr",
    "linear_thompson",
    "uniform",
    "estr",
    "lowpopart",
    "nuclear_least_squares",
    "gradient",
    "ro_ucb",
    "oful",
    "glm_ucb",
    "g_estt",
    "lowrank_greedy",
    "falb",
    "phased_elimination",
)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.full] * (n in BUILT_FROM_THE_REST)) for n in WORK]
)
def test_lowers_for_cuda_and_tpu_at_full_precision_with_no_callback(name):
    with jax.enable_x64(False), jax.default_matmul_precision(None):
        inputs = (
            jax.random.split(jax.random.key(0), 2),
            np.ones((2, 5, 2), "float32"),
            np.ones((2, 6, 3), "float32"),
        )
        traced = jax.jit(jax.vmap(WORK[name])).trace(*inputs)
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert not re.search("callback|lapack|xf64>", text)


@pytest.mark.parametrize("name", ["lowpopart", "fit", "lpa_etc"])
def test_large_bilinear_problems_never_need_their_dense_arms(name):
    def run(key, x, z):
        if name == "lpa_etc":
            return play(name)(key, x, z)
        weights = lpa.optimal_design(lpa.arms.bilinear(x, z)).weights
        return getattr(lpa, name)(samples(key, x, z, weights, 10**6)).matrix

    features = jax.ShapeDtypeStruct((2000, 50), "float32")
    with jax.enable_x64(False):
        traced = jax.make_jaxpr(run)(jax.random.key(0), features, features)
    assert peak_bytes(traced.jaxpr) < 10**9  # the dense arms would take 40 GB


def strides(jaxpr):
    """The lengths of the scans that play one round at each step."""
    for equation in jaxpr.eqns:
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            if equation.primitive.name == "scan" and any(map(is_round, inner.eqns)):
                yield equation.params["length"]
            yield from strides(inner)


@pytest.mark.parametrize("name", ["oful", "ro_ucb"])
def test_the_round_loops_have_known_trip_counts_on_a_gpu(name):
    with jax.enable_x64(False):
        inputs = jax.random.key(0), np.ones((5, 2), "float32"), np.ones((6, 3), "float32")
        program = jax.make_jaxpr(play(name))(*inputs).jaxpr
    assert {32, 4} <= set(strides(program))
