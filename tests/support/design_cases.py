"""Random arms, and the true gap of a design."""

import numpy as np


def random_arms(seed, shape=(20, 2, 3)):
    return np.random.default_rng(seed).normal(size=shape)


def true_gap(value, best, criterion):
    return value / best - 1 if criterion in "BA" else best / value - 1
