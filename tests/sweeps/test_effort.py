"""Which stages XLA is asked to optimise."""

from functools import reduce

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import lpa_jax as lpa
from lpa_jax import _compiler, _machine
from lpa_jax._jax import compiled, repeat
from lpa_jax.sweeps.cutting import cut
from lpa_jax.sweeps.effort import Effort

LEVEL, EMITTERS = "xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"
STAGES = {
    "small": jnp.sin,
    "counted loop": lambda x: lax.fori_loop(0, 10**6, lambda i, x: jnp.sin(x), x),
    "long loop": lambda x: lax.fori_loop(0, 1000, lambda i, x: reduce(jnp.add, [x] * 500), x),
    "open loop": lambda x: lax.while_loop(lambda x: x[0] < 1, jnp.sin, jnp.tile(x, 100)),
    "ours": compiled()(lambda x: lax.fori_loop(0, 10**7, lambda i, x: jnp.sin(x), x)),
    "rounds": lambda x: repeat(lambda i, x: jnp.sin(x), jnp.int32(3), x),
}


def options(effort, name):
    return effort.options(jax.make_jaxpr(STAGES[name])(jnp.ones(100)).jaxpr)


@pytest.fixture(autouse=True)
def _every_option_is_known(monkeypatch):
    monkeypatch.setattr(_compiler, "supported", dict)


@pytest.mark.parametrize(
    ("name", "lanes", "most", "level", "has_emitters"),
    [
        ("small", 32, 2, 0, False),
        ("small", 1000, 2, 1, False),
        ("counted loop", 8, 2, 1, False),
        ("counted loop", 100, 2, None, True),
        ("counted loop", 1000, 1, 1, False),
        ("open loop", 32, 2, 1, False),
        ("ours", 32, 2, 1, False),
        ("ours", 1000, 2, None, True),
        ("rounds", 1, 2, 1, True),
        ("rounds", 1, 1, 1, False),
        ("rounds", 1000, 0, 0, False),
    ],
)
def test_a_cpu_optimises_a_stage_as_far_as_its_work_repays(name, lanes, most, level, has_emitters):
    chosen = options(Effort(lanes, repeatable=True, most=most), name)
    assert (chosen.get(LEVEL), chosen.get(EMITTERS, True)) == (level, has_emitters)


def test_a_program_that_runs_once_needs_more_work_for_each_equation_to_be_optimised():
    assert options(Effort(8, repeatable=True), "long loop")[LEVEL] == 1
    assert options(Effort(8, repeatable=True, runs_once=True), "long loop")[LEVEL] == 0
    assert options(Effort(8, repeatable=True, runs_once=True, launches=10), "long loop")[LEVEL] == 1


def test_a_policy_that_plays_in_blocks_is_optimised_in_a_study_too():
    bandit = lpa.Bandit(lpa.arms.entries(6, 6), jnp.ones((6, 6)))
    trial = jax.make_jaxpr(lambda key: lpa.simulate(key, lpa.policies.uniform(), bandit, 10**5).regret)
    (rounds,) = (each for each in cut(trial(jax.random.key(0)), False).pieces if each.name == "play_phase")
    assert Effort(60, repeatable=True, runs_once=True).options(rounds.jaxpr)[LEVEL] == 1


@pytest.mark.parametrize(("lanes", "cores", "splits"), [(4, 4, False), (3, 4, True), (100, 8, True)])
def test_operations_are_split_over_threads_only_if_a_core_has_no_lanes(lanes, cores, splits, monkeypatch):
    monkeypatch.setattr(jax, "local_device_count", lambda: 4)
    monkeypatch.setattr(_machine, "cores", lambda: cores)
    assert ("xla_disable_hlo_passes" not in options(Effort(lanes, repeatable=True), "rounds")) == splits


def test_a_gpu_always_optimises_and_adds_in_order_on_request(monkeypatch):
    monkeypatch.setattr(_compiler, "on_cpu", lambda: False)
    assert options(Effort(1, repeatable=False), "small") == {}
    assert options(Effort(1, repeatable=True), "small") == {"xla_gpu_exclude_nondeterministic_ops": True}
