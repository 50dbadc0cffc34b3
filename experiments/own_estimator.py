"""A new estimator from the public parts: a Catoni step from a nuclear-norm pilot."""

import jax.numpy as jnp

import lpa_jax as lpa


def piloted_catoni(samples, noise, rank=1):
    n, (_, d1, d2) = len(samples.response), samples.arms.shape
    pilot = lpa.nuclear_least_squares(samples, lpa.theory.nuclear_penalty(n, d1, d2, noise=noise)).matrix
    scale = jnp.sqrt(2 / (n * lpa.hardness(samples.arms, samples.weights))) / noise
    step = lpa.catoni(scale * lpa.one_sample_estimates(samples, pilot)).mean(axis=0) / scale
    return lpa.threshold_singular_values(pilot + step, rank=rank)
