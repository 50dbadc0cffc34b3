"""The test cases for a device. Their inputs come from NumPy, so every device gets the same ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

import lpa_jax as lpa

_ARMS, _ROWS, _COLUMNS = 60, 3, 4
_SAMPLES, _NOISE, _ROUNDS = 2000, 0.1, 2048


class Case(NamedTuple):
    name: str
    work: Callable[..., Any]
    """One seed's work. The device runs it under `vmap`, in float32."""
    inputs: tuple[np.ndarray, ...]
    """A row for each of a few seeds. A batch repeats them, and each of its results is compared."""
    error: Callable[..., Any]
    """`(results, *inputs)`: the largest error in the results of one row of inputs, computed in float64."""
    tolerance: float
    lanes: int
    """The batch size on each CPU device."""
    units: tuple[int, str]
    """The amount and the unit of one seed's work, as in (2000, "samples")."""


def cases() -> list[Case]:
    rng = np.random.default_rng(0)
    arms, theta = _arm_sets(rng, 1)[0], _rank_two(rng)
    means = np.einsum("kab,ab->k", arms, theta, dtype=float)
    weights = rng.uniform(0.5, 1.5, _ARMS).astype(np.float32)
    index = rng.choice(_ARMS, (3, _SAMPLES), p=weights / weights.sum(dtype=float)).astype(np.int32)
    responses = (means[index] + _NOISE * rng.normal(size=index.shape)).astype(np.float32)
    clicks = (rng.random(index.shape) < 1 / (1 + np.exp(-means[index]))).astype(np.float32)
    keys = rng.integers(2**32, size=(3, 2), dtype=np.uint32)

    def estimator(name: str, lanes: int, family: str = "gaussian", **options: Any) -> Case:
        def work(index: Array, response: Array) -> Array:
            samples = lpa.Samples(arms.astype(response.dtype), index, response, weights, family=family)
            return getattr(lpa, name)(samples, **options).matrix

        inputs = index, responses if family == "gaussian" else clicks
        return Case(name, work, inputs, _against_the_host(work), 1e-3, lanes, (1, "estimates"))

    return [
        estimator("fit", 64),
        _oful(arms, theta, keys),
        Case("B design", _b_min, (_arm_sets(rng, 3),), _b_min_error, 1e-3, 32, (1, "designs")),
        estimator("nuclear_least_squares", 64, penalty=2.0),
        estimator("lowpopart", 256, noise=_NOISE, rank=2),
        estimator("warm_lowpopart", 256, noise=_NOISE, rank=2),
        estimator("gl_lowpopart", 128, "bernoulli", pilot=theta / 2, rank=2),
        Case("catoni", lpa.catoni, (_hard_matrices(rng),), _catoni_error, 1e-4, 2**15, (1, "matrices")),
        _sampling(arms, weights, theta, keys),
    ]


def _arm_sets(rng: np.random.Generator, count: int) -> np.ndarray:
    arms = rng.normal(size=(count, _ARMS, _ROWS, _COLUMNS))
    return (arms / np.linalg.norm(arms, axis=(2, 3), keepdims=True)).astype(np.float32)


def _rank_two(rng: np.random.Generator) -> np.ndarray:
    u, _, vt = np.linalg.svd(rng.normal(size=(_ROWS, _COLUMNS)))
    return ((u[:, :2] * [1.0, 0.6]) @ vt[:2]).astype(np.float32)


def _relative(found: np.ndarray, wanted: Any) -> Any:
    return np.abs(found - np.asarray(wanted)).max() / max(np.abs(wanted).max(), np.finfo(float).tiny)


def _against_the_host(work: Callable[..., Any]) -> Callable[..., Any]:
    return lambda found, *inputs: _relative(found, work(*inputs))


def _b_min(arms: Array) -> tuple[Any, Array]:
    design = lpa.optimal_design(arms)
    return design.weights, design.value


def _b_min_error(found: tuple[np.ndarray, np.ndarray], arms: np.ndarray) -> Any:
    """The error of the reported value, and of the weights' true value, against the optimum in float64."""
    weights, values = found
    inverses = np.linalg.inv(
        np.einsum("sk,kab,kcd->sabcd", weights, arms, arms).reshape(-1, *[arms[0].size] * 2)
    )
    blocks = inverses.reshape(-1, _ROWS, _COLUMNS, _ROWS, _COLUMNS)
    tops = [np.linalg.eigvalsh(np.einsum(trace, blocks))[:, -1] for trace in ("sabcb->sac", "sabad->sbd")]
    reached = np.maximum(*tops) * weights.sum(axis=1)
    return _relative(np.stack([values, reached]), lpa.optimal_design(arms, tol=1e-7).value)


def _hard_matrices(rng: np.random.Generator) -> np.ndarray:
    """Matrices of ordinary, tiny and huge size, and some with repeated or zero singular values."""
    ordinary = rng.normal(size=(13, _ROWS, _COLUMNS)) * np.logspace(-12, 12, 13)[:, None, None]
    special = 0 * ordinary[0], np.eye(_ROWS, _COLUMNS), _rank_two(rng)
    return np.concatenate([ordinary, special]).astype(np.float32)


def _catoni_error(found: np.ndarray, matrix: np.ndarray) -> Any:
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return _relative(found, (u * np.log1p(s + s**2 / 2)) @ vt)


def _sampling(arms: np.ndarray, weights: np.ndarray, theta: np.ndarray, keys: np.ndarray) -> Case:
    def work(key: Any, theta: Any) -> tuple[Array, Array]:
        samples = lpa.sample(key, arms, weights, theta, _SAMPLES, _NOISE)
        return samples.index, samples.response

    def error(found: tuple[np.ndarray, np.ndarray], key: np.ndarray, theta: np.ndarray) -> Any:
        """Compare with the same call on the host.

        That draws the same noise to more digits, and the same arms but for rare near ties.
        """
        index, response = map(np.asarray, work(key, theta))
        same = found[0] == index
        return np.maximum(1 - same.mean(), _relative(np.where(same, found[1], response), response))

    return Case(
        "sample", work, (keys, np.stack([theta] * len(keys))), error, 2e-3, 256, (_SAMPLES, "samples")
    )


def _oful(arms: np.ndarray, theta: np.ndarray, keys: np.ndarray) -> Case:
    vectors = arms.reshape(_ARMS, -1).astype(float)
    gaps = (vectors @ theta.ravel()).max() - vectors @ theta.ravel()

    def work(key: Array) -> tuple[Any, Any, Array]:
        policy = lpa.policies.oful(noise=1.0, norm_bound=1.0)
        trace = lpa.simulate(key, policy, lpa.Bandit(arms, theta), _ROUNDS, history=True)
        return trace.arm, trace.reward, trace.regret[-1]

    def shortfall(chosen: np.ndarray, rewards: np.ndarray) -> Any:
        """How far any choice's upper confidence bound was below the highest, given the rounds before it."""
        pulled = vectors[chosen]
        outers, pulls = pulled[:, :, None] * pulled[:, None], pulled * rewards[:, None]
        precisions = np.eye(theta.size) + np.cumsum(outers, axis=0) - outers
        solved = vectors @ np.linalg.inv(precisions)
        radii = np.sqrt(np.linalg.slogdet(precisions)[1] + 2 * np.log(1 / 0.2)) + 1
        bounds = np.einsum("tkp,tp->tk", solved, np.cumsum(pulls, axis=0) - pulls)
        bounds += radii[:, None] * np.sqrt(np.sum(solved * vectors, axis=2))
        return np.max(1 - bounds[np.arange(_ROUNDS), chosen] / bounds.max(axis=1))

    def error(found: tuple[np.ndarray, np.ndarray, np.ndarray], key: np.ndarray) -> Any:
        # One changed digit can change a later choice. So the host replays the device's choices, and checks
        # each.
        chosen, rewards, regret = found
        if not np.all((chosen >= 0) & (chosen < _ARMS)):
            return np.inf
        courses = np.unique(chosen, axis=0, return_index=True)[1]
        shortfalls = [shortfall(chosen[lane], rewards[lane]) for lane in courses[:8]]
        return np.max([*shortfalls, _relative(regret, gaps[chosen].sum(axis=1))])

    return Case("oful", work, (keys,), error, 1e-3, 16, (_ROUNDS, "rounds"))
