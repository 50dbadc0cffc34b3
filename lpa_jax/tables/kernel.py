"""The kernel term: a Gaussian process over the cells, which carries the interactions between features.

Its kernel is the product over the two sides of

    exp(−½·Σ scale·(difference of a feature)² − own·[the lines differ])

The scales are the mode of their posterior on some of the measured cells, and then stay fixed. The process is
cut to the leading eigenfunctions of that kernel, so its size does not depend on the measurements.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from lpa_jax._jax import chunked_sum
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.kernels import cholesky_inverse_root, eigh
from lpa_jax.tables.cells import Cells
from lpa_jax.tables.features import Features, Span

_MAX_CELLS, _MAX_LINES = 2**17, 2048
_EIGENFUNCTIONS = 768
_TRAINING_CELLS, _STEPS = 384, 40
_PRIOR_SD = {"own": 1.5, "side": 1.0, "group": 1.5, "feature": 0.5}
"""The prior standard deviations of the parts of a log scale."""


def combination(rows: Array, columns: Array, coefficients: Array) -> Array:
    """The table `Σ coefficients[t]·outer(rows[:, t], columns[:, t])`."""
    return (rows * coefficients) @ columns.T


class Term(NamedTuple):
    """Eigenfunction t is `outer(rows[:, t], columns[:, t])`, with a coefficient of unit prior variance."""

    rows: Array
    columns: Array
    information: Array
    """The eigenvalues of the functions' Gram matrix over the measurements."""
    rotation: Array
    """The eigenvectors of that Gram matrix."""

    def table(self, coefficients: Array) -> Array:
        return combination(self.rows, self.columns, coefficients)

    def project(self, table: Array) -> Array:
        if len(self.rows) > len(self.columns):
            return jnp.sum((table.T @ self.rows) * self.columns, axis=0)
        return jnp.sum((table @ self.columns) * self.rows, axis=0)


def applies(cells: Cells, sides: tuple[Features, Features]) -> bool:
    """Whether there are features, and the table is small enough for the kernel term."""
    informed = any(side.values.size for side in sides)
    return informed and cells.weights.size <= _MAX_CELLS and max(cells.weights.shape) <= _MAX_LINES


def learn(key: Array, cells: Cells, sides: tuple[Features, Features]) -> tuple[Term, tuple[Span, Span]]:
    """Fit the kernel. Returns the term, and each side's kernel without its constant and its diagonal part."""
    scales = _scales(key, cells, sides)
    spans, spectra, bases = [], [], []
    for side, (by_feature, own) in zip(sides, scales, strict=True):
        smooth = _similarity(side.values, by_feature)
        centred = smooth - smooth.mean(axis=0) - smooth.mean(axis=1)[:, None] + smooth.mean()
        lines = jnp.arange(len(smooth))
        values, vectors = _eigenbasis(
            jnp.stack([centred, smooth * jnp.exp(-own * (lines != lines[:, None]))])
        )
        values = jnp.maximum(values, 0)
        spans.append(Span(vectors[0], values[0] / jnp.maximum(values[0].mean(), 1e-3)))
        spectra.append(values[1])
        bases.append(vectors[1])
    strength, pairs = lax.top_k(
        jnp.outer(spectra[0], spectra[1]).ravel(), min(_EIGENFUNCTIONS, cells.weights.size)
    )
    first, second = jnp.divmod(pairs, len(spectra[1]))
    rows, columns = bases[0][:, first] * jnp.sqrt(strength), bases[1][:, second]

    def gram(live: Array, cell: Array, counts: Array) -> Array:
        functions = rows[cell // len(columns)] * columns[cell % len(columns)]
        return (functions.T * (counts * live)) @ functions

    counts = cells.weights.ravel()
    information, rotation = _eigenbasis(chunked_sum(gram, [jnp.arange(len(counts)), counts], len(strength)))
    return Term(rows, columns, jnp.maximum(information, 0), rotation), (spans[0], spans[1])


def _eigenbasis(matrices: Array) -> tuple[Array, Array]:
    """`eigh`, with the same vectors in a batch of any size, since the draws are made along them."""
    return one_by_one(eigh, matrices)


def _similarity(values: Array, scales: Array) -> Array:
    products = (values * scales) @ values.T
    lengths = jnp.diag(products)
    return jnp.exp(products - (lengths + lengths[:, None]) / 2)


def _scales(key: Array, cells: Cells, sides: tuple[Features, Features]) -> list[tuple[Array, Array]]:
    """Each side's feature scales and `own` scale, found by Adam on the log marginal posterior."""
    counts, dtype = cells.weights.ravel(), cells.weights.dtype
    order = (counts > 0) + jax.random.uniform(key, counts.shape, dtype) / 2
    chosen = lax.top_k(order, min(_TRAINING_CELLS, len(counts)))[1]
    seen, repeats = counts[chosen] > 0, jnp.where(counts[chosen] > 0, counts[chosen], 1)
    means, lines = cells.sums.ravel()[chosen] / repeats, jnp.divmod(chosen, cells.weights.shape[1])
    values = jnp.concatenate([side.values[line] for side, line in zip(sides, lines, strict=True)], axis=1)

    def scales(logs: list[dict[str, Array]]) -> list[tuple[Array, Array]]:
        return [
            (
                jnp.exp(log["side"] + log["group"][side.group] + log["feature"]),
                jnp.exp(log["own"] + math.log(0.05 if side.values.size else 0.5)),
            )
            for log, side in zip(logs, sides, strict=True)
        ]

    def covariance(logs: list[dict[str, Array]], sizes: Array) -> Array:
        by_feature, own = zip(*scales(logs), strict=True)
        apart = sum(scale * (line != line[:, None]) for scale, line in zip(own, lines, strict=True))
        signal = jnp.exp(sizes[0] - apart) * _similarity(values, jnp.concatenate(by_feature))
        noise = 0.1 * jnp.exp(sizes[1]) / repeats + 1e-3
        return signal * jnp.outer(seen, seen) + jnp.diag(jnp.where(seen, noise, 1))

    def step(
        carry: tuple[optax.Params, optax.OptState], _: None
    ) -> tuple[tuple[optax.Params, optax.OptState], None]:
        (logs, sizes), state = carry
        matrix, pull_back = jax.vjp(covariance, logs, sizes)
        root = cholesky_inverse_root(matrix)
        inverse = root @ root.T
        from_data = pull_back((inverse - jnp.outer(inverse @ means, inverse @ means)) / 2)
        from_prior = [{name: x / _PRIOR_SD[name] ** 2 for name, x in log.items()} for log in logs], sizes / 2
        updates, state = optimiser.update(jax.tree.map(jnp.add, from_data, from_prior), state)
        return (optax.apply_updates((logs, sizes), updates), state), None

    def zeros(side: Features) -> dict[str, Array]:
        shapes = {"own": (), "side": (), "group": len(side.group) + 1, "feature": len(side.group)}
        return {name: jnp.zeros(shape, dtype) for name, shape in shapes.items()}

    optimiser = optax.adam(optax.linear_schedule(0.25, 0.02, _STEPS), b1=0.7, b2=0.9)
    start = list(map(zeros, sides)), jnp.zeros(2, dtype)
    return scales(lax.scan(step, (start, optimiser.init(start)), length=_STEPS)[0][0][0])
