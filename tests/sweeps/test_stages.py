"""`sweep` compiles each stage once for its content, and always runs the trial as it is now."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import once
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax import parts
from lpa_jax._content import Content
from lpa_jax.sweeps.batches import Program
from lpa_jax.sweeps.cutting import cut

KEY, SEEDS, T = jax.random.key(3), 3, 1000
ARMS = np.random.default_rng(0).normal(size=(9, 2, 3))
THETA = np.outer([1.0, -0.5], [1.0, 0.5, 0.25])


def in_one_program(trial, seeds=SEEDS):
    return once(jax.vmap(lambda i: trial(jax.random.fold_in(KEY, i))), np.arange(seeds, dtype="uint32"))


def ridge(samples):
    counts, sums = samples.tally()
    gram = samples.arms.gram(counts) + jnp.eye(6)
    return jnp.linalg.solve(gram, samples.arms.combine(sums).T.ravel()).reshape(3, 2).T


def refining(estimator, exploration=60, theta=THETA, frame=lpa.policies.explore_then_refine):
    policy = frame("uniform", estimator, exploration=exploration)
    return lambda key: lpa.simulate(key, policy, lpa.Bandit(ARMS, theta, 0.5), T).estimate


def test_the_stages_give_what_one_program_gives():
    trial = refining(ridge)
    assert_allclose(lpa.sweep(trial, KEY, SEEDS), in_one_program(trial), rtol=1e-9)


@pytest.mark.parametrize(("exploration", "order"), [(60, [2, 0, 1]), (None, [1, 0])])
def test_an_edit_to_the_estimator_compiles_only_the_estimator(exploration, order, compilations):
    def edited(samples):
        return jnp.c_[ridge(samples)[:, order], jnp.ones((2, 3 - len(order)))]

    before, after = lpa.sweep(refining(ridge, exploration), KEY, SEEDS), []
    compiled = compilations(lambda: after.append(lpa.sweep(refining(edited, exploration), KEY, SEEDS)))
    assert compiled == ["jit(estimator)"]
    assert not np.allclose(after[0], before)


def test_the_same_code_under_other_names_and_with_other_arrays_compiles_nothing(compilations):
    lpa.sweep(refining(ridge), KEY, SEEDS)
    assert compilations(lambda: lpa.sweep(refining(lambda s: ridge(s), theta=-2 * THETA), KEY, SEEDS)) == []


def test_two_methods_share_their_common_stages(compilations):
    lpa.sweep(refining(ridge), KEY, SEEDS)
    committing = refining(ridge, frame=lpa.policies.explore_then_commit)
    compiled = compilations(lambda: lpa.sweep(committing, KEY, SEEDS))
    assert "jit(estimator)" not in compiled
    assert compiled.count("jit(play_phase)") == 1


NOTEBOOK = """
import jax.numpy as jnp
import lpa_jax as lpa

table, bandit = lpa.arms.entries(1, 2), lpa.Bandit(lpa.arms.entries(1, 2), [[0.0, 1.0]], 0.1)

def favourite(): return 0
def estimator(samples): return jnp.eye(2)[favourite()][None]
def design(arms): return jnp.eye(2)[favourite()] + 1e-9
def select(key, state, mask): return favourite()
def record(state): return favourite()

class Stubborn(lpa.parts.Phase):
    def choose(self, key, t, offer): return jnp.int32(favourite())

class Swapped(lpa.Environment):
    arms = table
    def means(self, state, offer): return jnp.eye(2)[favourite()]
    def reward(self, key, state, arm, mean): return mean

def playing(policy, result=lambda trace: trace.counts.argmax(), on=bandit, **options):
    return lambda key: result(lpa.simulate(key, policy, on, 20, **options))

commit = lpa.policies.explore_then_commit
trials = {
    "trial": lambda key: favourite(),
    "estimator": playing(commit("uniform", estimator, 2)),
    "design": playing(commit(design, lambda samples: jnp.ones((1, 2)), 20)),
    "select": playing(lpa.Policy(lambda *_: 0, select, lambda state, *_: state)),
    "phase": playing(lpa.parts.phased(lambda *_: Stubborn())),
    "record": playing(lpa.policies.uniform(), lambda trace: trace.records[-1], record=record),
    "environment": playing(lpa.parts.phased(lambda *_: First()), lambda trace: trace.regret[0], Swapped()),
}

class First(lpa.parts.Phase):
    def choose(self, key, t, offer): return jnp.int32(0)
"""


@pytest.mark.parametrize(
    "place", ["trial", "estimator", "design", "select", "phase", "record", "environment"]
)
def test_a_helper_that_is_redefined_is_run_as_it_is_now(place):
    exec(NOTEBOOK, cells := {"__name__": __name__})
    assert lpa.sweep(cells["trials"][place], KEY, 2).tolist() == [0, 0]
    exec("def favourite(): return 1", cells)
    assert lpa.sweep(cells["trials"][place], KEY, 2).tolist() == [1, 1]


def in_a_loop(term):
    return jax.lax.fori_loop(0, 2, lambda i, total: total + term(i) / 2, jnp.zeros(3))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "place",
    [lambda term: term(0), in_a_loop, lambda term: in_a_loop(jax.jit(term))],
    ids=["plain", "loop", "nested"],
)
def test_an_array_that_is_changed_in_place_is_read_again(place, dtype, no_garbage_collection):
    scale = np.ones(3, dtype)

    def trial(key):
        return place(lambda i: jnp.ones_like(i, "float32") * scale)

    with jax.enable_x64(False):
        with pytest.raises(AttributeError):
            lpa.sweep(lambda key: trial(key).misspelt, KEY, 2)
        assert_allclose(lpa.sweep(trial, KEY, 2), 1)
        _ = Program(lambda key, *_: trial(key), (), ())  # A notebook keeps one after Ctrl-C.
        scale[:] = 5
        assert_allclose(lpa.sweep(trial, KEY, 2), 5)


def test_results_that_no_seed_changes_and_keys_that_a_trial_closes_over_have_a_row_for_each_seed():
    fixed = jax.random.key(9)
    results = lpa.sweep(lambda key: (1.5, THETA, jax.random.normal(fixed), jax.random.normal(key)), KEY, 4)
    assert [x.shape for x in results] == [(4,), (4, 2, 3), (4,), (4,)]
    assert_allclose(results[2], jax.random.normal(fixed))
    assert len(set(results[3])) == 4


def test_a_callback_runs_for_every_seed_although_no_result_needs_it():
    seen = []
    lpa.sweep(lambda key: jax.debug.callback(seen.append, jax.random.normal(key)) or 0, KEY, 4)
    jax.effects_barrier()
    assert len({float(value) for value in seen}) == 4


STEPS = {
    "add 1": lambda x: x + 1,
    "add 2": lambda x: x + 2,
    "times zero": lambda x: x * 0.0,
    "times minus zero": lambda x: x * -0.0,
    "sum down": lambda x: jnp.cumsum(x, 0),
    "sum across": lambda x: jnp.cumsum(x, 1),
    "loop twice": lambda x: jax.lax.fori_loop(0, 2, lambda i, x: jnp.sin(x), x),
    "loop thrice": lambda x: jax.lax.fori_loop(0, 3, lambda i, x: jnp.sin(x), x),
    "loop with cosines": lambda x: jax.lax.fori_loop(0, 2, lambda i, x: jnp.cos(x), x),
    "one array inside": lambda x: jax.jit(lambda x: x + THETA)(x),
    "another array inside": lambda x: jax.jit(lambda x: x + 2 * THETA)(x),
    "relu": jax.nn.relu,
}


def content_of(steps):
    def composed(x):
        for name in steps:
            x = STEPS[name](x)
        return x

    return Content(jax.make_jaxpr(composed)(THETA).jaxpr)


@given(st.lists(st.sampled_from(list(STEPS)), max_size=3))
def test_two_programs_have_one_content_only_if_they_take_the_same_steps(first):
    contents = [content_of([*first, last]) for last in STEPS]
    assert len(set(contents)) == len(STEPS)
    assert contents == [content_of([*first, last]) for last in STEPS]


def may_be_stored(trial):
    return [
        stage.may_be_stored for stage in Program(lambda key, *_: trial(key), (), ()).stages(2, lambda _: {})
    ]


def test_a_stage_may_go_to_disk_only_if_it_takes_the_users_arrays_as_data():
    scaled = jax.jit(lambda x: x * THETA)
    assert all(may_be_stored(lambda key: scaled(jax.random.normal(key))))
    assert all(may_be_stored(refining(lambda samples: ridge(samples) + THETA)))
    in_a_loop = may_be_stored(lambda key: jax.lax.map(scaled, jax.random.normal(key, (4,))))
    assert not in_a_loop[0]


class Tilted(lpa.Bandit):
    def reward(self, key, state, arm, mean):
        return mean + jax.random.laplace(key)


BILINEAR = lpa.arms.random_bilinear(KEY, 4, 5, 2, 3)
OWN_BANDITS = {
    "noise": lambda: lpa.Bandit(BILINEAR, THETA, distribution=lambda *given: jax.random.normal(*given)),
    "mask": lambda: lpa.Bandit(ARMS, THETA, available=lambda key, t: jnp.arange(9) != t % 9),
    "arms": lambda: lpa.ContextualBandit(lambda key, t: jax.random.normal(key, (9, 2, 3)), THETA),
}
NEEDED_OPTIONS = {"low_oful": {"estimate": THETA, "complement_ridge": 9.0}}


@pytest.mark.parametrize(
    ("policy", "own"),
    [(name, "noise") for name in lpa.policies.__all__] + [("oful", "mask"), ("oful", "arms")],
)
def test_a_policy_that_meets_the_users_code_has_the_same_stages_in_every_sweep(policy, own):
    """Its rounds are traced afresh, so nothing in them may count by its identity."""

    def trial(key, *_):
        played = getattr(lpa.policies, policy)(**NEEDED_OPTIONS.get(policy, {}))
        return lpa.simulate(key, played, OWN_BANDITS[own](), T).regret

    def contents():
        return [Content(piece.jaxpr) for piece in cut(Program(trial, (), ()).traced, False).pieces]

    assert contents() == contents()


def test_a_subclass_of_bandit_keeps_the_fast_loop():
    """That loop gives a phase with no `react` a whole block at once."""

    class ByBlocks(parts.Phase):
        def choose(self, key, t, offer):
            return jnp.int32(0)

        def choose_block(self, key, rounds, offer):
            return jnp.ones(rounds.shape, jnp.int32)

    trace = lpa.simulate(KEY, parts.phased(lambda *_: ByBlocks()), Tilted(ARMS, THETA), 4000, history=True)
    assert trace.counts[1] == 4000
    assert np.var(trace.reward) == pytest.approx(2, rel=0.1)
