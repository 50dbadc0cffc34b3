"""The problems of `structures`, as marked arms and as samples."""

import jax
import numpy as np
import structures

import lpa_jax as lpa

KEY, EVEN = jax.random.key(0), np.ones(24) / 24


def marked(arms, dtype="float64"):
    if np.iscomplexobj(arms):
        return lpa.arms.hermitian(arms).astype(dtype)
    return lpa.arms.subspace(arms.astype(dtype))


def drawn(kind, seed=0, dtype="float64", weights=EVEN, **how):
    arms, theta = structures.problem(kind)
    theta = theta.astype(np.result_type(dtype, np.complex64) if kind == "hermitian" else dtype)
    how = how or {"noise": 0.1}
    return lpa.sample(jax.random.key(seed), marked(arms, dtype), weights.astype(dtype), theta, 2000, **how)
