"""Random arms, and the true gap of a design."""

import jax
import numpy as np

from lpa_jax.arms.sets import BilinearArms, DenseArms


def random_arms(seed, shape=(20, 2, 3)):
    return np.random.default_rng(seed).normal(size=shape)


def true_gap(value, best, criterion):
    return value / best - 1 if criterion in "BA" else best / value - 1


def abstract_arms(count, shape):
    """Arms that have a shape and no numbers. They are bilinear if `count` is a pair."""
    if isinstance(count, int):
        return DenseArms(jax.ShapeDtypeStruct((count, *shape[::-1]), float))
    return jax.eval_shape(
        BilinearArms, *(jax.ShapeDtypeStruct(side, float) for side in zip(count, shape, strict=True))
    )
