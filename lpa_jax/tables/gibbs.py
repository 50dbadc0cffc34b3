"""One sweep of the Gibbs sampler for `y = a_i + b_j + <u_i, v_j> + kernel term + cell effect + noise`.

A side is the rows or the columns, and a line is one row or column. A side's parameters have shape (1 + width,
lines): first the effect, then the factors. Each is Gaussian around a function of the features, and every
variance is sampled too.

The cell effects hold what the factors leave out. They are integrated out, and for that their variance is
taken to fall with a cell's weight as the noise's does. So all chains and all sweeps share their weights.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax.tables.cells import Cells
from lpa_jax.tables.features import Span
from lpa_jax.tables.kernel import Term

_EFFECT_SCALE, _FACTOR_SCALE = 0.02, 0.25
"""A priori, the variance of an effect or a factor is its scale divided by a χ² with one degree of freedom."""
_FACTOR_DEGREES = 10
"""The factors' scale is learned. A priori it is a multiple of a χ² of these degrees, with the mean above."""
_NOISE_DEGREES = 10
"""A priori, the noise variance is the ratio of two χ² of these degrees: about the variance of the responses.

With no cell repeated, the factors can fit any noise. So it is taken for small only where the data show it.
The prior only stands in for repeats: each one takes a degree from it, down to one.
"""
_NOISE_FLOOR = 0.01
"""This is added to the residual sum of squares, so that the chains move in a table without noise."""
_MAX_HIDDEN_ODDS = 0.05
"""Higher odds would take the luck of a sparse table's best cell for an effect of its own."""
_ODDS = np.geomspace(1e-4, 1e5, 256)
"""The values that `State.odds` may take."""
_AMPLITUDES = np.geomspace(1e-4, 4, 24)
"""The values that the prior variance of the features' coefficients may take, all equally likely."""


class Model(NamedTuple):
    cells: Cells
    spans: tuple[Span, Span]
    term: Term | None


class Side(NamedTuple):
    parameters: Array
    """Shape (1 + width, lines)."""
    mean: Array
    """The parameters' prior mean, of the same shape."""
    variance: Array
    """The parameters' prior variance, shape (1 + width,)."""


class State(NamedTuple):
    rows: Side
    columns: Side
    coefficients: Array
    """The coefficients of the kernel term."""
    noise: Array
    """The variance of a cell's mean of unit weight around the table: the noise and the cell effect."""
    odds: Array | float = 0.0
    """The cell effects' part of that variance, over the rest."""


def start(key: Array, model: Model, width: int) -> State:
    dtype = model.cells.weights.dtype

    def side(key: Array, lines: int) -> Side:
        parameters = 0.1 * jax.random.normal(key, (1 + width, lines), dtype)
        return Side(parameters, jnp.zeros_like(parameters), jnp.full(1 + width, 0.2, dtype))

    rows, columns = map(side, jax.random.split(key), model.cells.weights.shape)
    functions = 0 if model.term is None else len(model.term.information)
    return State(rows, columns, jnp.zeros(functions, dtype), jnp.full((), 0.5, dtype), jnp.zeros((), dtype))


def sweep(key: Array, model: Model, state: State) -> State:
    (counts, sums, squares), keys = model.cells[:3], jax.random.split(key, 7)
    coefficients = state.coefficients
    if model.term is not None:
        left, right = factors(state)
        residuals = sums - counts * (left.T @ right)
        coefficients = _kernel_coefficients(keys[6], model.term, residuals, state.noise)
        table = model.term.table(coefficients)
        sums, squares = sums - counts * table, squares + jnp.sum(table * (counts * table - 2 * sums))
    rows, columns, explained = _sides(keys[:5], model, state, counts, sums)
    residual = jnp.maximum(squares - explained, 8 * jnp.finfo(squares.dtype).eps * squares)
    dropped = _dropped_variance(rows, columns)
    noise, odds = _draw_noise(keys[5], model.cells, residual, dropped, state.noise)
    return State(rows, columns, coefficients, noise, odds)


def _dropped_variance(rows: Side, columns: Side) -> Array:
    """A guess at a cell's variance beyond the factors: as many directions again, each like the weakest."""
    width, lines = len(rows.variance) - 1, min(rows.parameters.shape[1], columns.parameters.shape[1])
    return min(width, lines - width) * jnp.min(rows.variance[1:] * columns.variance[1:])


def _hidden_odds(cells: Cells) -> Array:
    """A guess at the odds due to directions that pass for noise, since too few cells show them.

    Both the strength that can hide and the chance that it does grow with a direction's parameters per cell.
    """
    return jnp.minimum(2 * (sum(cells.weights.shape) / cells.measured) ** 2, _MAX_HIDDEN_ODDS)


def _draw_noise(
    key: Array, cells: Cells, residual: Array, dropped: Array, last: Array
) -> tuple[Array, Array]:
    """Draw `State.noise` and `State.odds`, given the weighted squares of the cells' means around the table.

    The odds are drawn first, with the variance integrated out. A priori they are log-logistic around what the
    `dropped` variance and the hidden directions give. Only repeats can tell more. `last` is the last
    variance, which the prior's numerator is drawn from.
    """
    keys, odds = jax.random.split(key, 3), jnp.asarray(_ODDS, last.dtype)
    prior_degrees = jnp.maximum(_NOISE_DEGREES - cells.repeats, jnp.ones_like(last))
    numerator = _chi_square(keys[0], 2 * prior_degrees) / (1 + 1 / last)
    squares = _NOISE_FLOOR + numerator + residual + cells.scatter
    degrees = prior_degrees + cells.measured + cells.repeats
    median = dropped * cells.mean_weight / last + _hidden_odds(cells)
    log_prior = jnp.log(odds) - 2 * jnp.log(odds + median)
    evidence = cells.repeats * jnp.log1p(odds) - degrees * jnp.log1p(odds * cells.scatter / squares)
    chosen = jax.random.choice(keys[1], odds, p=jax.nn.softmax(log_prior + evidence / 2))
    return (squares + chosen * cells.scatter) / _chi_square(keys[2], degrees), chosen


def weighted_sweep(key: Array, model: Model, state: State, weights: Array, sums: Array) -> State:
    """A sweep for cells of known precision `weights`, which replace the model's counts.

    `sums` holds each cell's value times its weight.
    """
    keys, state = jax.random.split(key, 7), state._replace(noise=jnp.ones_like(state.noise))
    coefficients = state.coefficients
    if model.term is not None:
        # The term's information is diagonal only under the model's own weights. So the data are augmented:
        # pseudo-measurements, drawn around the term's last value, fill each cell up to a multiple of those
        # weights.
        (left, right), own = factors(state), model.cells.weights
        multiple = jnp.max(weights / jnp.where(own > 0, own, 1))
        lacking = jnp.maximum(multiple * own - weights, 0)
        pseudo_sums = lacking * model.term.table(coefficients)
        pseudo_sums += jnp.sqrt(lacking) * jax.random.normal(keys[5], own.shape, own.dtype)
        residuals = sums - weights * (left.T @ right) + pseudo_sums
        coefficients = _kernel_coefficients(keys[6], model.term, residuals / multiple, 1 / multiple)
        sums -= weights * model.term.table(coefficients)
    rows, columns, _ = _sides(keys[:5], model, state, weights, sums)
    return state._replace(rows=rows, columns=columns, coefficients=coefficients)


def _sides(keys: Array, model: Model, state: State, counts: Array, sums: Array) -> tuple[Side, Side, Array]:
    """Draw the rows, the columns and their priors. Also returns the sum of squares that they explain."""
    rows, _ = _draw_side(keys[0], state.rows, state.columns.parameters, counts.T, sums.T, state.noise)
    columns, explained = _draw_side(keys[1], state.columns, rows, counts, sums, state.noise)
    scale = _factor_scale(keys[4], state)
    return (
        _with_new_prior(keys[2], rows, state.rows.variance, scale, model.spans[0]),
        _with_new_prior(keys[3], columns, state.columns.variance, scale, model.spans[1]),
        explained,
    )


def _factor_scale(key: Array, state: State) -> Array:
    """Draw the scale that the factors' variances share. It falls where the table needs few factors."""
    variances = jnp.concatenate([state.rows.variance[1:], state.columns.variance[1:]])
    degrees = jnp.asarray(_FACTOR_DEGREES + len(variances), variances.dtype)
    return _chi_square(key, degrees) / (_FACTOR_DEGREES / _FACTOR_SCALE + jnp.sum(1 / variances))


def kept(state: State) -> tuple[Array, ...]:
    """The factors, the kernel's coefficients, the variance around the table, and the odds."""
    return *factors(state), state.coefficients, state.noise, jnp.asarray(state.odds)


def table_of(model: Model, state: State) -> Array:
    left, right = factors(state)
    return left.T @ right + (0 if model.term is None else model.term.table(state.coefficients))


def factors(state: State) -> tuple[Array, Array]:
    """`left.T @ right` is the effects and the low-rank part. Shapes (2 + width, d1) and (2 + width, d2)."""
    rows, columns = state.rows.parameters, state.columns.parameters
    return jnp.concatenate([rows, jnp.ones_like(rows[:1])]), _as_covariates(columns)


def _as_covariates(parameters: Array) -> Array:
    """One side as the covariates of the other's regression: ones, the factors, and last the offset."""
    return jnp.concatenate([jnp.ones_like(parameters[:1]), parameters[1:], parameters[:1]])


def _draw_side(
    key: Array, side: Side, other: Array, counts: Array, sums: Array, noise: Array
) -> tuple[Array, Array]:
    """Draw one side's parameters given the other's, and return the sum of squares that they explain.

    `counts` and `sums` have the other side's lines on their first axis.
    """
    covariates, size = _as_covariates(other), len(other)
    first, second = np.triu_indices(size + 1)
    position = np.zeros((size + 1, size + 1), int)
    position[first, second] = position[second, first] = np.arange(len(first))
    gram, score = ((covariates[first] * covariates[second]) @ counts)[position], covariates @ sums
    precision = gram[:-1, :-1] / noise + jnp.diag(1 / side.variance)[..., None]
    parameters = _draw_gaussian(
        key, precision, (score[:-1] - gram[:-1, -1]) / noise + side.mean / side.variance[:, None]
    )
    extended = jnp.concatenate([parameters, jnp.ones_like(parameters[:1])])
    return parameters, jnp.sum(extended * (2 * score - jnp.sum(gram * extended, axis=1)))


def _draw_gaussian(key: Array, precision: Array, shift: Array) -> Array:
    """A draw from `N(precision⁻¹ shift, precision⁻¹)` for each index of the last axis.

    This is Cholesky's method with that axis vectorised. LAPACK would take a call for each small matrix.
    """
    order = jnp.arange(len(shift))
    least = 16 * jnp.finfo(shift.dtype).eps * precision[order, order]

    def eliminate(
        rest: tuple[Array, Array], k: Array
    ) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        matrix, vector = rest
        pivot = jnp.maximum(matrix[k, k], least[k])
        column = matrix[k] * (order > k)[:, None] / pivot
        return (matrix - column[:, None] * matrix[k], vector - column * vector[k]), (column, vector[k], pivot)

    lower, solved, pivots = lax.scan(eliminate, (precision, shift), order)[1]
    independent = solved / pivots + jax.random.normal(key, shift.shape, shift.dtype) * lax.rsqrt(pivots)

    def substitute(draw: Array, k: Array) -> tuple[Array, None]:
        return draw.at[k].add(-jnp.sum(lower[k] * draw, axis=0)), None

    return lax.scan(substitute, independent, order, reverse=True)[0]


def _with_new_prior(key: Array, parameters: Array, variance: Array, factor_scale: Array, span: Span) -> Side:
    """Draw the prior mean and the prior variance of one side's parameters, given those parameters."""
    (size, lines), keys = parameters.shape, jax.random.split(key, 3)
    precision = lines / variance + 1
    level = parameters.sum(axis=1) / variance / precision
    level += jax.random.normal(keys[0], (size,), level.dtype) * lax.rsqrt(precision)
    mean = jnp.broadcast_to(level[:, None], parameters.shape)
    if span.spectrum.size:  # The features are centred, so their part of the mean is independent of the level.
        root = span.basis * jnp.sqrt(span.spectrum)
        score, information = (
            parameters @ root / variance[:, None],
            span.spectrum / variance[:, None],
        )
        mean += jax.vmap(draw_coefficients)(jax.random.split(keys[1], size), score, information) @ root.T
    prior = jnp.where(jnp.arange(size) == 0, _EFFECT_SCALE, factor_scale)
    chi_square = jnp.sum(jax.random.normal(keys[2], (size, lines + 1), level.dtype) ** 2, axis=1)
    return Side(parameters, mean, (prior + jnp.sum((parameters - mean) ** 2, axis=1)) / chi_square)


def _kernel_coefficients(key: Array, term: Term, residual_sums: Array, noise: Array) -> Array:
    score = term.project(residual_sums) @ term.rotation / noise
    return term.rotation @ draw_coefficients(key, score, term.information / noise)


def draw_coefficients(
    key: Array, score: Array, information: Array, variances: np.ndarray = _AMPLITUDES
) -> Array:
    """Draw coefficients whose log-likelihood is `score·β − information·β²/2`, under a shared Gaussian prior.

    The prior's variance is drawn first, from `variances`, with the coefficients integrated out.
    """
    for_amplitude, for_coefficients = jax.random.split(key)
    amplitudes = jnp.asarray(variances, score.dtype)[:, None]
    gain = 1 + amplitudes * information
    evidence = jnp.sum(amplitudes * score**2 / gain - jnp.log(gain), axis=1) / 2
    variance = (amplitudes / gain)[jax.random.categorical(for_amplitude, evidence)]
    return variance * score + jnp.sqrt(variance) * jax.random.normal(
        for_coefficients, score.shape, score.dtype
    )


def _chi_square(key: Array, degrees: Array) -> Array:
    """A χ² draw by Wilson and Hilferty's approximation.

    It needs no loop, and is close from a few degrees on.
    """
    variance = 2 / (9 * degrees)
    root = 1 - variance + jnp.sqrt(variance) * jax.random.normal(key, (), degrees.dtype)
    return degrees * jnp.maximum(root, 0.2) ** 3
