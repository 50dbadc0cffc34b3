"""How often the default 95% intervals cover when the model is only roughly true.

`python calibration.py [seeds] [words]` runs the rows whose names hold all of the words.
"""

import functools
import sys
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit

import lpa_jax as lpa

SEED = 2027
FAMILIES = "gaussian", "bernoulli", "poisson"
STRENGTH = 60
"""The leading direction's gain in misfit for each of its parameters, in σ². One shows from about 2.5."""


class Cause(NamedTuple):
    spectrum: tuple[float, ...] = (1, 0.6)
    repeats: int = 5
    noise: str = "even"
    counts: str = "even"


CAUSES = {
    "Exact": Cause(),
    "Decaying": Cause(tuple(1 / k for k in range(1, 40))),
    "Hidden": Cause((1, 0.13, 0.1, 0.08)),
    "Hidden, no repeats": Cause((1, 0.13, 0.1, 0.08), repeats=1),
    "Uneven": Cause(noise="uneven"),
    "Heavy tails": Cause(noise="heavy"),
    "Lopsided": Cause((1, 0.3, 0.1), counts="lopsided"),
    "Adaptive": Cause((1, 0.3, 0.1), counts="adaptive"),
}


class Kind(NamedTuple):
    arms: lpa.arms.ArmSet
    filled: float = 1.0
    estimator: str | None = None
    seeds: float = 1.0
    """How many times the usual seeds it gets. A large problem varies little, and a single target much."""
    fidelity: bool = False
    """Whether the one target is the projector on the leading eigenvector, in place of the arms."""


def kinds(rng):
    def normal(*shape):
        return rng.normal(size=shape).astype(np.float32)

    kets = normal(48, 4) + 1j * normal(48, 4)
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    projectors = lpa.arms.hermitian(kets[:, :, None] * kets.conj()[:, None])
    return {
        "Table 11×7": Kind(lpa.arms.entries(11, 7)),
        "Table 23×16": Kind(lpa.arms.entries(23, 16)),
        "Table 23×16, 60% filled": Kind(lpa.arms.entries(23, 16), 0.6),
        "Table 23×16, 60% filled, by `fit`": Kind(lpa.arms.entries(23, 16), 0.6, "fit"),
        "Bilinear 6×5": Kind(lpa.arms.bilinear(normal(13, 6), normal(9, 5))),
        "Bilinear 35×30": Kind(lpa.arms.bilinear(normal(60, 35), normal(50, 30)), seeds=0.1),
        "Dense 5×7": Kind(lpa.arms.as_arms(normal(100, 5, 7))),
        "Hermitian 4×4": Kind(projectors),
        "Hermitian 4×4, a fidelity": Kind(projectors, seeds=5, fidelity=True),
    }


def true_matrix(rng, arms, spectrum):
    """A matrix whose leading direction gives values with a root mean square of 0.6."""
    dense = np.asarray(arms.take(np.arange(1)))
    k = min(len(spectrum), *arms.shape[1:])
    if np.iscomplexobj(dense):
        u = np.linalg.qr(rng.normal(size=(arms.shape[1], k, 2)) @ [1, 1j])[0]
        v = u.conj()
    else:
        u, v = (np.linalg.qr(rng.normal(size=(d, k)))[0] for d in arms.shape[1:])
    leading = np.outer(u[:, 0], v[:, 0]).astype(dense.dtype)
    scale = 0.6 / np.sqrt(np.mean(np.square(arms.values(leading))))
    return (scale * (u * spectrum[:k]) @ v.T).astype(dense.dtype)


def responses(rng, family, noise, eta, sigma):
    """Each response, whose η has a standard error near `sigma` under even noise, and its trials."""
    if family == "gaussian":
        size = {"even": 1, "uneven": np.exp(np.clip(eta, -2, 2)), "heavy": 0.7}[noise]
        draws = rng.standard_t(2, len(eta)) if noise == "heavy" else rng.normal(size=len(eta))
        return eta + sigma * size * draws, None
    trials = np.full(len(eta), max(1, round((4 if family == "bernoulli" else 1) / sigma**2)))
    if noise == "uneven":  # Ten times the trials, and a rate that varies so much as to undo them.
        trials, size = 10 * trials, 10 * trials / 9
        eta = np.log(rng.gamma(size, 1 / size) * np.exp(eta)) if family == "poisson" else eta
    if family == "poisson":
        return rng.poisson(trials * np.exp(eta)) / trials, trials
    rates = rng.beta(size * expit(eta), size * expit(-eta)) if noise == "uneven" else expit(eta)
    return rng.binomial(trials, rates) / trials, trials


@functools.partial(jax.jit, static_argnames="family")
def played(key, arms, theta, family):
    """The log of low-rank Thompson sampling, which takes the rank to be two."""
    bandit = lpa.Bandit(arms, theta, 0.5) if family == "gaussian" else lpa.Bandit(arms, theta, family=family)
    return lpa.simulate(key, lpa.policies.lowrank_thompson(2), bandit, 2000, checkpoints=1, history=True)


def problem(rng, kind, family, cause):
    """The samples, their trials and the true matrix."""
    arms, theta = kind.arms, true_matrix(rng, kind.arms, cause.spectrum)
    measured = rng.permutation(len(arms))[: round(kind.filled * len(arms))]
    index = np.repeat(measured, cause.repeats)
    sigma = 0.6 * np.sqrt(len(index) / (STRENGTH * (sum(arms.shape[1:]) - 1)))
    if cause.counts == "lopsided":
        shares = rng.lognormal(0, 1.5, len(measured))
        index = np.r_[measured, rng.choice(measured, len(index) - len(measured), p=shares / shares.sum())]
    if cause.counts == "adaptive":
        trace = played(jax.random.key(rng.integers(2**31)), arms, theta, family)
        index, response, trials = np.asarray(trace.arm), np.asarray(trace.reward), None
    else:
        eta = np.asarray(arms.values(theta), float)
        response, trials = responses(rng, family, cause.noise, eta[index], sigma)
    return lpa.Samples(arms, index, response), trials, theta


def applies(kind, family, cause):
    if kind.fidelity:
        return family == "gaussian"
    if cause.counts == "adaptive":
        return kind.filled == 1 and len(kind.arms) < 1000
    return family == "gaussian" or cause.noise != "heavy"


def fidelity_covered(samples, theta):
    values, vectors = np.linalg.eigh(theta)
    found = lpa.fit(samples)
    low, high = found.interval(lpa.arms.hermitian(np.outer(vectors[:, -1], vectors[:, -1].conj())[None]))
    return float(low[0] <= values[-1] <= high[0]) if found.converged else np.nan


def coverage(rng, kind, family, cause):
    """That of all arms, and of the tenth that is hardest to cover: the noisiest, or those measured least."""
    samples, trials, theta = problem(rng, kind, family, cause)
    if kind.fidelity:
        return (fidelity_covered(samples, theta),) * 2
    eta = np.asarray(kind.arms.values(theta))
    means = {"gaussian": np.asarray, "bernoulli": expit, "poisson": np.exp}[family](eta)
    try:
        low, high = lpa.estimate(samples, kind.estimator, family=family, trials=trials).interval
    except ValueError as error:
        print(error, file=sys.stderr)
        return np.nan, np.nan
    covered, counts = (low <= means) & (means <= high), np.bincount(samples.index, minlength=len(eta))
    order = np.argsort(-eta if cause.counts == "even" else counts + rng.random(len(eta)))
    return covered.mean(), covered[order[: len(eta) // 10]].mean()


def main(seeds, words):
    print("| Arms | Family |", " | ".join(CAUSES), "|\n" + "|---" * (2 + len(CAUSES)) + "|")
    cells, refused = [], []
    for name, kind in kinds(np.random.default_rng(SEED)).items():
        for family in FAMILIES:
            is_wanted = all(word in f"{name} {family}" for word in words)
            if not is_wanted or not applies(kind, family, CAUSES["Exact"]):
                continue
            row = []
            for number, cause in enumerate(CAUSES.values()):
                if not applies(kind, family, cause):
                    row.append("")
                    continue
                rngs = (
                    np.random.default_rng([SEED, number, seed]) for seed in range(round(kind.seeds * seeds))
                )
                results = np.array([coverage(rng, kind, family, cause) for rng in rngs])
                cells.append(100 * np.nanmean(results, axis=0))
                refused.extend(np.isnan(results[:, 0]))
                row.append("{:.0f} ({:.0f})".format(*cells[-1]))
            print(f"| {name} | {family} |", " | ".join(row), "|", flush=True)
            jax.clear_caches()
    for title, values in zip(("All arms", "The hardest tenth"), np.transpose(cells), strict=True):
        print(f"{title}: {values.mean():.1f}% on average, and at least {values.min():.1f}%.")
    print(f"{sum(refused)} of {len(refused)} estimates were refused.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60, sys.argv[2:])
