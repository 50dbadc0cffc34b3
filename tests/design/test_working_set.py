"""The size and the members of Newton's working set."""

import jax.numpy as jnp
import numpy as np
import pytest
from calls import EPS, each, once
from design_cases import abstract_arms, random_arms
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.design import working_set
from lpa_jax.design.certificate import Iterate
from lpa_jax.design.models.point import Information
from lpa_jax.design.problems import FullProblem


@pytest.mark.parametrize(
    ("count", "shape", "size"),
    [
        (341, (2, 3), 341),
        (342, (2, 3), 256),
        (5000, (5, 6), 558),  # That is a fifth above 30·31/2.
        ((50, 60), (6, 7), 589),  # That is a fifth above 1/(1/3000 + 1/(21·28)).
    ],
)
def test_the_set_has_room_for_the_support_and_takes_all_arms_if_it_would_save_little(count, shape, size):
    assert working_set.size_for(abstract_arms(count, shape)) == size


def test_an_arm_is_a_duplicate_if_an_earlier_one_gives_the_same_information():
    arms = random_arms(0, (4, 2, 3))[[0, 1, 0, 2, 1, 3, 2]] * np.array([1, 1, -1, 1, 2, 1, 2])[:, None, None]
    information = Information(lpa.arms.as_arms(arms), 0.0, np.array([1, 1, 1, 1, 0.25, 1, 1]))
    assert np.flatnonzero(once(working_set._is_duplicate, information)).tolist() == [2, 4]


def test_the_set_holds_the_heavy_arms_and_those_that_gain_most_but_no_duplicates(rng, recorded):
    weights, gains = (
        np.r_[np.full(10, 0.09), 0.1 * rng.dirichlet(np.full(190, 0.05))],
        5 + rng.normal(size=200),
    )
    gains[-1] = gains[-2] = 30
    chosen = once(lambda *given: working_set._chosen(40, *given, 3), weights, gains, np.arange(200) == 199)
    assert {*range(10), 198} <= set(chosen.tolist()) and 199 not in chosen
    recorded(np.sort(chosen))


@pytest.mark.parametrize(("tol", "share"), [(1e-3, 1e-3 / 0.4 / 8), (0.1, 0.01), (1e-30, 1e3 * EPS)])
def test_a_round_leaves_a_share_on_the_best_design_and_aims_at_a_hundredth_of_its_gap(
    tol, share, monkeypatch
):
    goals = []
    monkeypatch.setattr(working_set, "holding", lambda model, *_: model)
    monkeypatch.setattr(
        working_set.newton, "run", lambda _, start, __, goal, *rest: goals.append(goal) or (start, 0)
    )
    latest, best = (
        Iterate((np.array(w),), (), 0, 0, 0, gap)
        for w, gap in (([0.1, 0.3, 0.6], 0.4), ([0.2, 0.3, 0.5], 0.3))
    )

    def one_round(latest, best, tol):
        return working_set._solve_on(None, (np.arange(2),), latest, best, tol, 9, 0.9)[0][0], goals[0]

    weights, goal = once(one_round, latest, best, tol)
    assert_allclose(weights, share * best.weights[0] + (1 - share) * np.array([0.25, 0.75, 0]), rtol=1e-12)
    assert goal == pytest.approx(max(tol / 2, 0.003))


def test_rounds_end_after_three_without_a_better_gap_or_at_the_limit_of_steps(monkeypatch):
    """The stand-in for Newton's method takes up to five steps, and gains nothing."""

    def idle(model, index, latest, best, tol, max_steps, step_fraction):
        return latest.weights, latest.dual, jnp.minimum(max_steps, 5)

    monkeypatch.setattr(working_set, "_solve_on", idle)
    problem = FullProblem("A", lpa.arms.as_arms(random_arms(0, (400, 1, 2))))

    def steps(limit):
        start = Iterate(problem.start(), (np.ones(1),), *np.zeros(4))
        return working_set.run(problem.model(start.weights), start, 0, jnp.array(1e-6), limit, 0.9)[1]

    assert each(steps, np.int32([100, 10])).tolist() == [4 * (1 + 5) + 1, 10]
