"""Both sides of each choice that the code makes for a GPU. A row's `taken` marks the side that it takes.

A side inside a policy is timed in whole runs of OFUL, with that one function of the package replaced.
"""

import functools
import inspect
import itertools
from unittest import mock

import jax
import numpy as np
import problems
from jax import lax
from supervisor import Job
from timing import on_arrays, over_seeds

from lpa_jax import _compiler, _indexing, _jax
from lpa_jax.bandits import blocks, offer
from lpa_jax.linalg import columnwise, jacobi, kernels, sums


def _labels(choice, case, side, taken):
    return {"kind": "choice", "name": choice, "case": case, "side": side, "taken": taken}


def _decompositions(name, plain, route, cases, small):
    """`cases` has the batch sizes for each shape. They lie on both sides of the limits in `linalg.routes`."""
    library, rng = jax.vmap(inspect.unwrap(getattr(kernels, name))), np.random.default_rng(0)
    for shape, batches in cases.items():
        for batch in [64] if small else batches:
            matrices = rng.standard_normal((batch, *shape), np.float32)
            if name in ("eigh", "cholesky"):
                matrices = matrices @ matrices.mT + np.eye(shape[0], dtype=np.float32)
            is_plain = route(plain).is_plain("gpu", matrices.shape)
            case = f"{batch:,} of {shape[0]}×{shape[1]}"
            for side, function, taken in ("plain", plain, is_plain), ("library", library, not is_plain):
                yield Job(
                    _labels(name, case, side, taken), functools.partial(on_arrays, function, [matrices])
                )


_MANY, _FEW = (256, 4096, 65_536), (8, 512)


def jacobi_or_library(small):
    cases = {(3, 3): _MANY, (6, 6): _MANY, (16, 12): _MANY[:2], (40, 34): _FEW}
    yield from _decompositions("svd", jacobi.svd, kernels._svd_by, cases, small)
    cases = {(5, 5): _MANY, (10, 10): _MANY, (16, 16): _MANY[:2], (40, 40): _FEW}
    yield from _decompositions("eigh", jacobi.eigh, kernels._eigh_by, cases, small)


def columnwise_or_library(small):
    cases = {(6, 6): _MANY, (10, 10): _MANY, (16, 16): _MANY[:2]}
    yield from _decompositions("cholesky", columnwise.cholesky, kernels._cholesky_by, cases, small)
    cases = {(6, 6): _MANY, (24, 6): _MANY, (72, 36): _MANY[:2], (200, 4): _FEW}
    yield from _decompositions("qr", columnwise.qr, kernels._qr_by, cases, small)


def sums_by_index(small):
    """Sums into a table and reads from it, at the indices of a design and of a policy that has settled."""
    rng, lanes, length = np.random.default_rng(0), 8 if small else 2048, 1000
    terms, repeatable = rng.random((lanes, length, 3), np.float32), _compiler.REPEATABLE_SUMS
    for rows, settled in itertools.product((36, 150, 576), (False, True)):
        index = rng.integers(rows, size=(lanes, length), dtype=np.int32) * np.int32(not settled)
        case = f"{lanes:,} × {length:,} terms, {'one' if settled else 'all'} of {rows} rows"
        scatter = jax.vmap(functools.partial(jax.ops.segment_sum, num_segments=rows))
        comparison = jax.vmap(functools.partial(_indexing.sum_by_comparison, rows=rows))
        for side, function, options in [
            ("scatter", scatter, None),
            ("repeatable scatter", scatter, repeatable),
            ("comparison", comparison, repeatable),
        ]:
            labels = _labels("sum by index", case, side, taken=side == "scatter")
            yield Job(labels, functools.partial(on_arrays, function, [terms, index], options))
        if not settled:
            table = rng.random((lanes, rows, 3), np.float32)
            for side, function in (
                ("gather", _indexing.gathered),
                ("comparison", _indexing.look_up_by_comparison),
            ):
                labels = _labels("read by index", case, side, taken=side == "gather")
                yield Job(labels, functools.partial(on_arrays, jax.vmap(function), [table, index]))

    matrices = rng.standard_normal((32 * lanes, 6, 6), np.float32)
    for side, form in ("reduction", sums._reduced), ("written out", sums._written_out):
        labels = _labels("short sum", f"SVD of {len(matrices):,} of 6×6", side, taken=side == "reduction")
        total = functools.partial(_summed_by, form)
        patches = [mock.patch.object(module, "total", total) for module in (jacobi, columnwise)]
        yield Job(labels, functools.partial(_patched, patches, on_arrays, jacobi.svd, [matrices]))


def _summed_by(form, terms, axis):
    return form(terms, axis % terms.ndim)


def repeatable_sums(small):
    """`lpa run` asks a GPU for repeatable sums, and `sweep` does not."""
    rounds, width = problems.horizon(small), 4 if small else 2048
    works = {
        "trials": (problems.lowpopart_trial(), problems.no_inputs(8 * width)),
        "runs of OFUL": (problems.regret_of("oful", rounds), problems.bandits(width)),
        "runs of lowrank_thompson": (problems.regret_of("lowrank_thompson", rounds), problems.bandits(width)),
    }
    for name, (solution, inputs) in works.items():
        for side, options in ("on", _compiler.REPEATABLE_SUMS), ("off", None):
            labels = _labels("repeatable sums", f"{len(inputs[0]):,} {name}", side, taken=side == "on")
            yield Job(labels, functools.partial(over_seeds, solution, inputs, options))


def _patched(patches, compile_work, *arguments):
    """Compile under these patches. The caches would otherwise give what was traced without them."""
    jax.clear_caches()
    for patch in patches:
        patch.start()
    try:
        return compile_work(*arguments)
    finally:
        mock.patch.stopall()


def _in_oful(choice, sides, small):
    """`sides` has the patches for each side. The first side is the one that a GPU takes."""
    width = 4 if small else 2048
    solution, inputs = problems.regret_of("oful", problems.horizon(small)), problems.bandits(width)
    for place, (side, patches) in enumerate(sides.items()):
        labels = _labels(choice, f"{width:,} runs of OFUL", side, taken=place == 0)
        yield Job(labels, functools.partial(_patched, patches, over_seeds, solution, inputs))


def strides(small):
    def repeat_by(form):
        return mock.patch.object(blocks, "repeat", lambda step, *rest: form(jax.jit(step), *rest))

    def plain_loop(step, times, start, unroll):
        return lax.fori_loop(np.int32(0), times, step, start)

    def not_unrolled(step, times, start, unroll):
        return _jax.in_strides(step, times, start)

    sides = {
        "strides": [repeat_by(_jax.in_strides)],
        "strides up to 256": [
            repeat_by(_jax.in_strides),
            mock.patch.object(_jax, "_STRIDE_LENGTHS", (256, 16, 1)),
        ],
        "not unrolled": [repeat_by(not_unrolled)],
        "no strides": [repeat_by(plain_loop)],
    }
    return _in_oful("strides", sides, small)


def forms_of_a_round(small):
    def everywhere(module, forms, chosen):
        return [mock.patch.object(module, form, getattr(module, chosen)) for form in forms]

    best, store = ("_best_by_argmax", "_best_by_maxima"), ("_set_by_select", "_set_row")
    sides = {
        "argmax and select": everywhere(offer, best, best[0]) + everywhere(blocks, store, store[0]),
        "best arm by maxima": everywhere(offer, best, best[1]) + everywhere(blocks, store, store[0]),
        "arm stored by an update": everywhere(offer, best, best[0]) + everywhere(blocks, store, store[1]),
    }
    return _in_oful("forms of a round", sides, small)
