"""Run the Markov chains of `posterior`, and see whether they agree."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _random
from lpa_jax._jax import compiled, zeros_in_shape_of
from lpa_jax.estimators.tally import nonzero
from lpa_jax.linalg.refusals import refuse_derivative
from lpa_jax.status import Status, worst
from lpa_jax.tables import gibbs, kernel, rates
from lpa_jax.tables.belief import Posterior
from lpa_jax.tables.cells import Cells
from lpa_jax.tables.draws import CellEffects, Draws
from lpa_jax.tables.events import Events
from lpa_jax.tables.features import grouped, linear_span
from lpa_jax.tables.pooling import toward_pooled
from lpa_jax.tables.scales import Scales

S = TypeVar("S")
T = TypeVar("T")

CHAINS, KEPT, WIDTH = 4, 100, 10
_UNTHINNED_CELLS = 2**19
"""From this many cells on, the chains are not thinned, and so are half as long.

So much data determines every variance sooner.
"""
_MAX_ROUNDS = 6
"""Chains that disagree go on for another round of twice the length, up to this many rounds in all."""
_CELLS_CHECKED, _MAX_R_HAT = 256, 1.1
_NO_DERIVATIVE = "posterior has no derivative; differentiate fit, or hold it fixed with lax.stop_gradient."


class _Run(NamedTuple, Generic[S]):
    rounds: Array
    states: S
    history: tuple[Array, ...]
    r_hat: Array
    """The median split R̂ of the last round, over some random cells."""


@compiled(fast_compile=True)
def of_values(key: Array, cells: Cells, scales: Scales, features: tuple[Array, Array]) -> Posterior:
    """The posterior of a table of Gaussian measurements."""
    one = refuse_derivative(cells.sums.sum() + sum(map(jnp.sum, features)), _NO_DERIVATIVE)
    cells, (level, unit), features = lax.stop_gradient((cells, scales, features))
    for_kernel, for_chains, for_effects = jax.random.split(key, 3)
    model, functions = _model(for_kernel, cells, features)
    sites = rates.Sites(cells.weights, cells.sums / nonzero(cells.weights))

    def drawn(history: tuple[Array, ...], _: gibbs.State) -> tuple[Draws, Array]:
        left, right, coefficients, total, odds = history
        noise, own = jnp.mean(total / (1 + odds)), jnp.mean(total * odds / (1 + odds)) / cells.mean_weight
        scaled = sites._replace(precision=sites.precision / noise)
        effects = CellEffects(scaled, own, _random.stream_key(for_effects))
        return Draws(left, right, coefficients, functions, effects), noise

    (draws, noise), agree = _run_until_agreed(
        for_chains,
        model,
        start=lambda table: table,
        sweep=lambda key, state: gibbs.sweep(key, model, state),
        kept=gibbs.kept,
        drawn=drawn,
    )
    assert cells.counts is not None and cells.variances is not None
    unit = one * unit
    resolved = jnp.all((1e3 * jnp.finfo(unit.dtype).eps * jnp.abs(level) < unit) | (unit == 0))
    agree |= unit.max() == 0
    return Posterior(
        matrix=level + unit * draws.mean(),
        noise=unit.min() * jnp.sqrt(noise),
        converged=resolved & agree,
        counts=cells.counts,
        _draws=draws,
        _scales=Scales(level, unit),
        _variance=noise * cells.variances,
        status=worst(Status.CHAINS_DISAGREE.unless(agree), Status.UNRESOLVED.unless(resolved)),
    )


@compiled(fast_compile=True)
def of_events(key: Array, data: Events, features: tuple[Array, Array]) -> Posterior:
    """The posterior of a table of clicks or counts."""
    one = refuse_derivative(data.events.sum() + data.offset + sum(map(jnp.sum, features)), _NO_DERIVATIVE)
    data, features = lax.stop_gradient((data, features))
    for_kernel, for_chains, for_shares, for_effects = jax.random.split(key, 4)
    cells, start = rates.pilot(data)
    model, functions = _model(for_kernel, cells, features)

    def drawn(history: tuple[Array, ...], last: rates.State) -> tuple[Draws, CellEffects]:
        left, right, coefficients, variances = history
        effects = CellEffects(rates.pooled_sites(last.sites), variances, _random.stream_key(for_effects))
        return Draws(left, right, coefficients, functions, effects), effects

    (draws, effects), agree = _run_until_agreed(
        for_chains, model, start, lambda key, state: rates.sweep(key, data, model, state), rates.kept, drawn
    )
    mean, sites = draws.mean(), effects.sites
    eta = toward_pooled(data.family.link(data.pooled), sites, mean, draws.variance(mean))
    matrix = one * (data.offset + eta)
    # Only repeats tell a cell's own effect from overdispersion. The estimate takes it for the cell's own, and
    # the draws allow for every share of it that the repeats leave open.
    shares = jax.random.uniform(for_shares, effects.variances.shape, mean.dtype)
    effects = effects.replace(spurious=shares * jnp.minimum(effects.variances, data.doubt))
    return Posterior(
        matrix=matrix,
        noise=jnp.sqrt(jnp.mean(data.family.slope(matrix), where=data.counts > 0)),
        converged=agree,
        counts=data.counts,
        _draws=draws.replace(effects=effects),
        _scales=Scales(jnp.full_like(mean, data.offset), jnp.full_like(mean, one)),
        _variance=1 / jnp.mean(sites.precision, where=data.counts > 0),
        _family=data.family,
        status=Status.CHAINS_DISAGREE.unless(agree),
    )


def _model(
    key: Array, cells: Cells, features: tuple[Array, Array]
) -> tuple[gibbs.Model, tuple[Array, Array]]:
    """The model, and the eigenfunctions of its kernel term."""
    sides = grouped(features[0]), grouped(features[1])
    if kernel.applies(cells, sides):
        term, spans = kernel.learn(key, cells, sides)
        return gibbs.Model(cells, spans, term), (term.rows, term.columns)
    spans = linear_span(sides[0]), linear_span(sides[1])
    return gibbs.Model(cells, spans, None), (features[0][:, :0], features[1][:, :0])


def _run_until_agreed(
    key: Array,
    model: gibbs.Model,
    start: Callable[[gibbs.State], S],
    sweep: Callable[[Array, S], S],
    kept: Callable[[S], tuple[Array, ...]],
    drawn: Callable[[tuple[Array, ...], S], tuple[Draws, T]],
) -> tuple[tuple[Draws, T], Array]:
    """Run the chains in rounds. Returns what `drawn` makes of the last round, and whether they agree in it.

    `drawn` gets what `kept` takes from each state after the round's warm-up, and the chains' last states.
    """
    for_start, for_sweeps, for_probes = jax.random.split(key, 3)
    weights = model.cells.weights
    first_thinning = 2 if weights.size < _UNTHINNED_CELLS else 1
    probes = jax.random.randint(for_probes, (_CELLS_CHECKED,), 0, weights.size)

    def disagree(run: _Run[S]) -> Array:
        return (run.r_hat >= _MAX_R_HAT) & (run.rounds < _MAX_ROUNDS)

    def another_round(run: _Run[S]) -> _Run[S]:
        keys = jax.random.split(jax.random.fold_in(for_sweeps, run.rounds), CHAINS)
        thinning = first_thinning << run.rounds
        states, history = jax.vmap(lambda k, s: _chain(k, s, sweep, kept, thinning))(keys, run.states)
        history = tuple(x.reshape(CHAINS * KEPT, *x.shape[2:]) for x in history)
        values = drawn(history, states)[0].at(probes).reshape(CHAINS, KEPT, -1)
        return _Run(run.rounds + 1, states, history, jnp.median(split_r_hat(values)))

    states = jax.vmap(lambda key: start(gibbs.start(key, model, min(WIDTH, *weights.shape))))(
        jax.random.split(for_start, CHAINS)
    )
    nothing = tuple(jnp.repeat(x, KEPT, axis=0) for x in zeros_in_shape_of(jax.vmap(kept), states))
    run = _Run(jnp.int32(0), states, nothing, jnp.full((), jnp.inf, weights.dtype))
    run = lax.while_loop(disagree, another_round, run)
    return drawn(run.history, run.states), run.r_hat < _MAX_R_HAT


def _chain(
    key: Array,
    state: S,
    sweep: Callable[[Array, S], S],
    kept: Callable[[S], tuple[Array, ...]],
    thinning: Array,
) -> tuple[S, tuple[Array, ...]]:
    """One round of one chain: its last state, and what is kept after the warm-up."""

    def advance(state: S, key: Array) -> tuple[S, tuple[Array, ...]]:
        state = lax.fori_loop(
            jnp.int32(0), thinning, lambda i, s: sweep(jax.random.fold_in(key, i), s), state
        )
        return state, kept(state)

    state, history = lax.scan(advance, state, jax.random.split(key, KEPT // 2 + KEPT))
    return state, tuple(x[-KEPT:] for x in history)


def split_r_hat(values: Array) -> Array:
    """The split R̂ of values with shape (chains, draws, quantities).

    It is the standard deviation of all draws over that within half a chain.
    """
    halves = values.reshape(2 * len(values), -1, values.shape[-1])
    n, within = halves.shape[1], halves.var(axis=1, ddof=1).mean(axis=0)
    return jnp.sqrt((n - 1) / n + halves.mean(axis=1).var(axis=0, ddof=1) / within)
