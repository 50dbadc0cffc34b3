"""An accelerator runs all lanes of a batch at once, where a CPU takes them in turn. No lane may add work."""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import lpa_jax as lpa
from lpa_jax.design import newton
from lpa_jax.linalg import grouping

LANES = 4
_COUNTED = jax.make_user_context()


@pytest.fixture
def work_done(monkeypatch):
    """Runs a function on a batch as an accelerator would. Gives its results, and counts of what ran.

    Each `while_loop` counts the steps that its lanes needed, under the name of its module. "Newton steps"
    counts how often the whole batch took one.
    """
    counts, while_loop, advance = collections.Counter(), lax.while_loop, newton._advance

    def count(name, amount=1):
        jax.debug.callback(lambda amount: counts.update({name: int(amount)}), amount)

    def counted_loop(unfinished, step, start):
        module = sys._getframe(1).f_globals["__name__"].rpartition(".")[2]
        return while_loop(unfinished, lambda state: (count(module, unfinished(state)), step(state))[1], start)

    def run(batched, *batch):
        counts.clear()
        results = jax.device_get(batched(*batch))
        jax.effects_barrier()
        return results, counts.copy()

    monkeypatch.setattr(lax, "while_loop", counted_loop)
    monkeypatch.setattr(newton, "_advance", lambda *given: (count("Newton steps"), advance(*given))[1])
    monkeypatch.setattr(
        grouping._CpuGroups, "__call__", lambda _, platform, f, batch: grouping.at_once(f, *batch)
    )
    with _COUNTED(True):  # This keeps the programs apart from those of the other tests.
        yield run


def alone_and_together(work_done, function, *batch):
    """The counts of a batch of copies of each lane, and those of the mixed batch. The results must agree."""
    batched = jax.jit(jax.vmap(function))
    alone = [work_done(batched, *(rows[[lane] * LANES] for rows in batch)) for lane in range(LANES)]
    (found, converged), together = work_done(batched, *batch)
    assert converged.all()
    assert_allclose(found, [results[0][0] for results, _ in alone], rtol=1e-9, atol=1e-12)
    return [counts for _, counts in alone], together


def design(criterion):
    def solved(arms, tol):
        found = lpa.optimal_design(arms, criterion, tol)
        return found.weights, found.converged

    return solved


def fit(arms, response):
    found = lpa.fit(lpa.Samples(arms, jnp.arange(len(response)) % len(arms), response))
    return found.matrix, found.converged


def fit_in_a_subspace(arms, response):
    return fit(lpa.arms.subspace(arms), response)


def test_a_batch_takes_newton_steps_only_after_its_warm_up_and_until_it_has_converged(work_done, rng):
    arms, tols = rng.normal(size=(LANES, 12, 2, 3)), np.logspace(-1, -7, LANES)
    alone, together = alone_and_together(work_done, design("B"), arms, tols)
    steps = [counts["newton"] // LANES for counts in alone]
    assert len(set(steps)) > 1
    # Three steps warm up, one centres, and the last only certifies.
    assert together["Newton steps"] == max(steps) - 5


@pytest.mark.parametrize(
    ("criterion", "count", "outer"),
    [("B", 400, "working_set"), pytest.param("XY", 60, "prediction", marks=pytest.mark.full)],
)
def test_a_finished_design_takes_no_more_steps(criterion, count, outer, work_done, rng):
    arms, tols = rng.normal(size=(LANES, count, 2, 3)), np.logspace(-1, -7, LANES)
    alone, together = alone_and_together(work_done, design(criterion), arms, tols)
    assert len({counts[outer] for counts in alone}) > 1
    assert together["newton"] == sum(counts["newton"] for counts in alone) / LANES
    assert together["Newton steps"] < together["newton"]


@pytest.mark.parametrize(
    ("estimator", "inner"),
    [(fit, "refine"), pytest.param(fit_in_a_subspace, "span_descent", marks=pytest.mark.full)],
)
def test_a_fit_that_has_its_rank_tries_no_other(estimator, inner, work_done, rng):
    arms, factor = rng.normal(size=(LANES, 40, 4, 4)), rng.normal(size=(4, 4))
    arms = arms + arms.mT * (estimator is fit_in_a_subspace)
    thetas = np.stack([factor[:, :rank] @ factor[:, :rank].T for rank in (1, 1, 2, 3)])
    responses = np.tile(np.einsum("skab,sab->sk", arms, thetas), 5) + 0.1 * rng.normal(size=(LANES, 200))
    alone, together = alone_and_together(work_done, estimator, arms, responses)
    assert together[inner] == sum(counts[inner] for counts in alone) / LANES
