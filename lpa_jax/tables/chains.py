"""Run the Markov chains of `posterior`, and see whether they agree."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import _random
from lpa_jax._jax import compiled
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

CHAINS, KEPT, WIDTH = 4, 100, 10
_UNTHINNED_CELLS = 2**19
"""From this many cells on, the chains are not thinned, and so are half as long.

So much data determines every variance sooner.
"""
_CELLS_CHECKED, _MAX_R_HAT = 256, 1.1
_NO_DERIVATIVE = "posterior has no derivative; differentiate fit, or hold it fixed with lax.stop_gradient."


@compiled(fast_compile=True)
def of_values(key: Array, cells: Cells, scales: Scales, features: tuple[Array, Array]) -> Posterior:
    """The posterior of a table of Gaussian measurements."""
    one = refuse_derivative(cells.sums.sum() + sum(map(jnp.sum, features)), _NO_DERIVATIVE)
    cells, (level, unit), features = lax.stop_gradient((cells, scales, features))
    for_kernel, for_chains, for_probes = jax.random.split(key, 3)
    model, functions = _model(for_kernel, cells, features)
    (left, right, coefficients, noise), _ = _run(
        for_chains,
        model,
        start=lambda table: table,
        sweep=lambda key, state: gibbs.sweep(key, model, state),
        kept=lambda state: (*gibbs.factors(state), state.coefficients, state.noise),
    )
    draws, unit = Draws(left, right, coefficients, functions), one * unit
    resolved = jnp.all((1e3 * jnp.finfo(unit.dtype).eps * jnp.abs(level) < unit) | (unit == 0))
    agree = _agree(for_probes, draws, unit.size) | (unit.max() == 0)
    return Posterior(
        matrix=level + unit * draws.mean(),
        noise=unit.min() * jnp.sqrt(noise.mean()),
        converged=resolved & agree,
        counts=cells.counts,
        _draws=draws,
        _scales=Scales(level, unit),
        _variance=noise.mean(),
        status=worst(Status.CHAINS_DISAGREE.unless(agree), Status.UNRESOLVED.unless(resolved)),
    )


@compiled(fast_compile=True)
def of_events(key: Array, data: Events, features: tuple[Array, Array]) -> Posterior:
    """The posterior of a table of clicks or counts."""
    one = refuse_derivative(data.events.sum() + data.offset + sum(map(jnp.sum, features)), _NO_DERIVATIVE)
    data, features = lax.stop_gradient((data, features))
    for_kernel, for_chains, for_probes, for_effects = jax.random.split(key, 4)
    cells, start = rates.pilot(data)
    model, functions = _model(for_kernel, cells, features)
    (left, right, coefficients, variances), last = _run(
        for_chains, model, start, lambda key, state: rates.sweep(key, data, model, state), rates.kept
    )
    sites = rates.pooled_sites(last.sites)
    effects = CellEffects(sites, variances, _random.stream_key(for_effects))
    draws = Draws(left, right, coefficients, functions, effects)
    mean = draws.mean()
    eta = toward_pooled(data.family.link(data.pooled), sites, mean, draws.variance(mean))
    matrix = one * (data.offset + eta)
    agree = _agree(for_probes, draws, mean.size)
    return Posterior(
        matrix=matrix,
        noise=jnp.sqrt(jnp.mean(data.family.slope(matrix), where=data.counts > 0)),
        converged=agree,
        counts=data.counts,
        _draws=draws,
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


def _run(
    key: Array,
    model: gibbs.Model,
    start: Callable[[gibbs.State], S],
    sweep: Callable[[Array, S], S],
    kept: Callable[[S], tuple[Array, ...]],
) -> tuple[tuple[Array, ...], S]:
    """Run the chains. Returns what `kept` takes from each state after the warm-up, and the last states."""
    counts = model.cells.counts
    thinning, warm_up = 2 if counts.size < _UNTHINNED_CELLS else 1, KEPT // 2

    def advance(state: S, key: Array) -> tuple[S, tuple[Array, ...]]:
        state = lax.scan(lambda s, k: (sweep(k, s), None), state, jax.random.split(key, thinning))[0]
        return state, kept(state)

    def chain(key: Array) -> tuple[S, tuple[Array, ...]]:
        keys = jax.random.split(key, 1 + warm_up + KEPT)
        return lax.scan(advance, start(gibbs.start(keys[0], model, min(WIDTH, *counts.shape))), keys[1:])

    last, history = jax.vmap(chain)(jax.random.split(key, CHAINS))
    return tuple(x[:, warm_up:].reshape(CHAINS * KEPT, *x.shape[2:]) for x in history), last


def _agree(key: Array, draws: Draws, cells: int) -> Array:
    """Whether the median split R̂ over some random cells shows that the chains have mixed."""
    probes = draws.at(jax.random.randint(key, (_CELLS_CHECKED,), 0, cells))
    return jnp.median(split_r_hat(probes.reshape(CHAINS, KEPT, -1))) < _MAX_R_HAT


def split_r_hat(values: Array) -> Array:
    """The split R̂ of values with shape (chains, draws, quantities).

    It is the standard deviation of all draws over that within half a chain.
    """
    halves = values.reshape(2 * len(values), -1, values.shape[-1])
    n, within = halves.shape[1], halves.var(axis=1, ddof=1).mean(axis=0)
    return jnp.sqrt((n - 1) / n + halves.mean(axis=1).var(axis=0, ddof=1) / within)
