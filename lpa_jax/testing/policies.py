"""Check that a policy keeps the contract that `simulate` relies on."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax.bandits.bandit import Bandit
from lpa_jax.bandits.policy import Phased, Policy, as_policy, recipe_in
from lpa_jax.bandits.simulation import simulate
from lpa_jax.bandits.telling import told, with_constants
from lpa_jax.bandits.trace import Trace
from lpa_jax.testing.common import problem, require, trying

_CHECKPOINTS = 7


def check_policy(policy: Policy, *, shape: tuple[int, int] | None = None, horizon: int = 1000) -> None:
    """Play a policy in both dtypes, under `jit` and `vmap`, with masks, and in blocks that end in padding.

    It checks that the policy chooses only arms that are on offer, keeps to the arms' dtype, plays the same
    alone as in a batch, and learns the same from blocks as from single rounds. It does not judge the regret.

    Args:
        policy: A `Policy`, or any object with `init`, `select` and `update`.
        shape: (d1, d2) of the bilinear arms: by default (3, 4), or that of an `estimate` that it was given.
        horizon: The rounds of each run. They should reach every phase.

    Examples:
        >>> stubborn = lpa.Policy(lambda key, arms, horizon: 0, lambda key, state, available: 0, lambda *_: 0)
        >>> lpa.testing.check_policy(stubborn)
        Traceback (most recent call last):
        AssertionError: With masks, in float32: in round 0 it chose arm 0, which was not available.
    """
    policy = as_policy(policy)
    if shape is None:
        recipe = recipe_in(policy)
        shape = getattr(recipe and recipe.arguments.get("estimate"), "shape", (3, 4))
    policy = with_constants(policy, {"rank": min(2, *shape)})  # It cannot be read from a traced Θ*.
    family, keys = policy._family, jax.random.split(jax.random.key(0), 2)

    def play(key: Array, bandit: Bandit) -> Trace:
        return simulate(
            key, policy, bandit, horizon, checkpoints=_CHECKPOINTS, history=True, record=lambda s: s
        )

    with trying(f"Under jit, in float64, on {shape[0]}×{shape[1]} arms"):
        bandit = Bandit(*problem(shape, "float64"), family=family)
        jitted = jax.jit(play)
        alone = [_checked_trace(jitted(key, bandit), None) for key in keys]
    with trying("Under vmap"):
        together = jax.vmap(jitted, (0, None))(keys, bandit)
        same = np.array_equal(together.arm, np.array([trace.arm for trace in alone]))
        require(same, "it chose other arms in a batch than alone")
    with trying("With masks, in float32"):
        arms, theta = problem(shape, "float32")
        masks = (np.arange(horizon)[:, None] + np.arange(len(arms))) % 5 != 0
        masked = Bandit(arms, theta, family=family, available=lambda key, t: jnp.asarray(masks)[t])
        trace = _checked_trace(jitted(keys[0], masked), masks)
        promoted = trace.estimate is not None and trace.estimate.dtype != "float32"
        require(not promoted, "its estimate is in float64; make new arrays in arms.dtype")
    if isinstance(policy, Phased):
        with trying("With padding at the end of a block"):
            _check_blocks(policy, keys[0], bandit, alone[0])


def _checked_trace(trace: Trace, masks: np.ndarray | None) -> Trace:
    arms, k = np.asarray(trace.arm), len(trace.counts)
    t = int(np.argmax(outside := (arms < 0) | (arms >= k)))
    require(not outside.any(), f"in round {t} it chose arm {arms[t]}, of 0 to {k - 1}; a score may be NaN.")
    if masks is not None:
        t = int(np.argmin(allowed := masks[np.arange(len(arms)), arms]))
        require(allowed.all(), f"in round {t} it chose arm {arms[t]}, which was not available.")
    require(np.isfinite(trace.regret).all(), "the regret is NaN, so an argument failed its check.")
    require(trace.estimate is None or np.isfinite(trace.estimate).all(), "its estimate is not finite.")
    return trace


def _check_blocks(policy: Policy, key: Array, bandit: Bandit, trace: Trace) -> None:
    """At each checkpoint but the last, the phases must be those that `update` gives from the same rounds."""
    assert trace.arm is not None and trace.reward is not None
    policy = told(policy, bandit, bandit.arms)[0]
    # The run traced `init`, and a frame sizes its arrays differently when it is not traced.
    init = jax.jit(lambda key, arms, horizon: policy.init(key, arms, horizon), static_argnums=2)
    state = init(jax.random.split(key)[0], bandit.arms, len(trace.arm))
    learn = jax.jit(functools.partial(_learn, policy, trace.arm, trace.reward))
    for checkpoint, stop in enumerate(trace.step[:-1]):
        state = learn(state, stop)
        recorded = jax.tree.leaves(trace.records.phases)
        for (path, ours), theirs in zip(jax.tree.leaves_with_path(state.phases), recorded, strict=True):
            if jnp.issubdtype(ours.dtype, jnp.number) and np.isfinite(ours).all() and ours.size:
                where = f"after {stop} rounds, phases{jax.tree_util.keystr(path)}"
                finding = f"{where} differs from what single rounds give; skip the pulls that are not live"
                require(_agree(np.asarray(ours), np.asarray(theirs[checkpoint])), finding)


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """A basis or a root is fixed only up to a rotation, so a square matrix may agree by its products."""
    pairs = [(ours, theirs)]
    if ours.ndim == 2 and ours.shape[0] == ours.shape[1]:
        pairs += [(ours.T @ ours, theirs.T @ theirs), (ours @ ours.T, theirs @ theirs.T)]
    return any(np.allclose(b, a, 1e-5, 1e-5 * (1 + np.abs(a).max())) for a, b in pairs)


def _learn(policy: Policy, arms: Array, rewards: Array, state: Any, stop: Array) -> Any:
    return lax.fori_loop(
        state.played, stop, lambda t, state: policy.update(state, arms[t], rewards[t]), state
    )
