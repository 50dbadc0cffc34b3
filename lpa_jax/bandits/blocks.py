"""Play one block of rounds, in the quickest way that the phase and the environment allow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lpa_jax._jax import repeat
from lpa_jax.bandits.game import Game, RoundData
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import Phase, Pulls, chosen, is_sequential

_OFFER_ELEMENTS, _MIN_WIDTH = 2**15, 16
"""A block whose offers are drawn ahead stores about this many numbers, but has at least this many rounds."""


class RoundRange(NamedTuple):
    """Which rounds a block plays."""

    start: Array
    """The round, counted over the whole run, at which the phase began."""
    played: Array
    """The rounds of the phase before this block."""
    end: Array
    """The round, counted within the phase, at which the current epoch ends."""
    width: int


class Block(NamedTuple):
    pulls: Pulls
    regrets: Array
    """Each round's regret. It is NaN if the arm was not on offer."""
    available: Array | None
    """Each round's mask."""


class BlockResult(NamedTuple):
    phase: Phase
    """The phase after `react` for each round, and before `absorb`."""
    state: Any
    """The environment's state."""
    block: Block
    rounds: Array


def width_for(game: Game, phase: Phase, max_width: int) -> int:
    """The number of rounds in each block of this phase."""
    if game.has_fixed_means or not _draws_ahead(game, phase):
        return min(phase.block, max_width)
    arms = game.shapes()
    numbers = len(arms) + (0 if game.arms is not None else sum(leaf.size for leaf in jax.tree.leaves(arms)))
    # Absorbing a block of new arms decomposes a p×p matrix, so a block needs enough rounds to pay for that.
    narrowest = _MIN_WIDTH if game.arms is not None else max(_MIN_WIDTH, min(arms.dimension // 2, 64))
    return min(phase.block, max_width, max(narrowest, _OFFER_ELEMENTS // numbers))


def _draws_ahead(game: Game, phase: Phase) -> bool:
    """Whether the offers of a block are drawn at once, which they can be if the environment has no state.

    The exception is changing arms under a sequential phase: drawn ahead, they would drop out of the
    processor's cache before they are used.
    """
    return not game.stateful and (game.arms is not None or not is_sequential(phase))


def play_block(game: Game, phase: Phase, state: Any, span: RoundRange, means: Array | None) -> BlockResult:
    """Play up to `span.width` rounds.

    `means` has the arms' means if they are fixed, and is otherwise `None`.
    """
    offsets = jnp.arange(span.width, dtype=jnp.int32)
    # A sequential phase gets the same random numbers in a given round, wherever its epochs end.
    used = span.played % span.width if is_sequential(phase) else 0
    choice_key, noise_key = jax.random.split(jax.random.fold_in(game.key, span.start + span.played - used))
    rounds = jnp.minimum(span.width - used, span.end - span.played)
    order = (offsets + used) % span.width if is_sequential(phase) else slice(None)
    keys, draws = (
        jax.random.split(choice_key, span.width)[order],
        game.environment._draws(noise_key, span.width)[order],
    )

    if means is None:
        phase, state, block = _on_any_environment(game, phase, state, span, (keys, draws), rounds)
        return BlockResult(phase, state, block, rounds)
    if is_sequential(phase):
        phase, arms = _on_fixed_means(game, phase, means, span.played, (keys, draws), rounds)
    else:
        arms = phase.choose_block(choice_key, span.played + offsets, game.completed(Offer()))
        arms = _checked_block(arms, span.width)
    rewards = jax.vmap(game.environment._respond, (0, None, 0, 0))(draws, state, arms, means[arms])
    regrets = jnp.where(jnp.isnan(rewards), jnp.nan, _look_up_or_nan(means.max() - means, arms))
    return BlockResult(phase, state, Block(Pulls(arms, rewards, offsets < rounds), regrets, None), rounds)


def _checked_block(arms: Array, width: int) -> Array:
    if jnp.shape(arms) != (width,) or not jnp.issubdtype(arms.dtype, jnp.integer):
        raise ValueError(
            f"choose_block must return one integer for each round, not {arms.dtype} {arms.shape}."
        )
    return arms.astype(jnp.int32)


def _look_up_or_nan(values: Array, arms: Array) -> Array:
    return values.at[arms].get(mode="fill", fill_value=np.nan, wrap_negative_indices=False)


def _set_row(i: Array, rows: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(rows, row, i, 0, allow_negative_indices=False)


def _set_by_select(i: Array, values: Array, value: Array) -> Array:
    """This fuses with the round's other work on an accelerator, but a CPU would write the whole block."""
    return jnp.where(jnp.arange(len(values)) == i, value, values)


def _on_fixed_means(
    game: Game, phase: Phase, means: Array, played: Array, random: tuple[Array, Array], rounds: Array
) -> tuple[Phase, Array]:
    """Play the rounds one after another. Only the arms are recorded, since the rewards follow from them."""
    (keys, draws), no_state = random, game.first_state()

    def one_round(i: Array, carry: tuple[Phase, Array]) -> tuple[Phase, Array]:
        phase, arms = carry
        arm = chosen(phase, keys[i], played + i, game.completed(Offer()))
        reward = game.environment._respond(draws[i], no_state, arm, means.at[arm].get(mode="clip"))
        arms = lax.platform_dependent(i, arms, arm, cpu=_set_row, default=_set_by_select)
        return phase.react(Pulls(arm, reward, jnp.bool_(True))), arms

    return repeat(one_round, rounds, (phase, jnp.zeros(len(keys), jnp.int32)), phase.unroll)


def _on_any_environment(
    game: Game, phase: Phase, state: Any, span: RoundRange, random: tuple[Array, Array], rounds: Array
) -> tuple[Phase, Any, Block]:
    (keys, draws), offsets = random, jnp.arange(span.width, dtype=jnp.int32)
    first = span.start + span.played
    offer_keys = jax.vmap(game.offer_key)(first + offsets)

    def data_of_round(i: Array, state: Any) -> RoundData:
        return game.round_data(state, first + i, offer_keys[i])

    drawn_ahead = jax.vmap(data_of_round, (0, None))(offsets, state) if _draws_ahead(game, phase) else None

    def pull(i: Array, phase: Phase, state: Any, round_data: RoundData) -> tuple[Pulls, Array]:
        offer = game.completed(round_data.offer)
        arm = chosen(phase, keys[i], span.played + i, offer)
        reward = game.environment._respond(draws[i], state, arm, round_data.means.at[arm].get(mode="clip"))
        matrix = None if game.arms is not None else offer.arms._pulled(arm)
        return Pulls(arm, reward, i < rounds, matrix), _regret(round_data, arm, reward)

    if drawn_ahead is not None and not is_sequential(phase):
        pulls, regrets = jax.vmap(lambda i, round_data: pull(i, phase, state, round_data))(
            offsets, drawn_ahead
        )
        return phase, state, Block(pulls, regrets, drawn_ahead.offer.available)

    def one_round(i: Array, carry: tuple[Phase, Any, Block]) -> tuple[Phase, Any, Block]:
        phase, state, block = carry
        round_data = (
            data_of_round(i, state) if drawn_ahead is None else jax.tree.map(lambda x: x[i], drawn_ahead)
        )
        pulled, regret = pull(i, phase, state, round_data)
        if game.stateful:
            state = game.next_state(state, first + i, pulled.arm, pulled.reward)
        row = Block(pulled, regret, round_data.offer.available)
        return phase.react(pulled), state, jax.tree.map(functools.partial(_set_row, i), block, row)

    return repeat(one_round, rounds, (phase, state, empty_block(game, span.width)), phase.unroll)


def empty_block(game: Game, width: int) -> Block:
    arms = game.shapes()
    zeros = jnp.zeros(width, arms.dtype)
    matrix = None if game.arms is not None else jnp.zeros((width, *arms.shape[1:]), arms.dtype)
    pulls = Pulls(jnp.zeros(width, jnp.int32), zeros, jnp.zeros(width, bool), matrix)
    return Block(pulls, zeros, jnp.zeros((width, len(arms)), bool) if game.masked else None)


def _regret(round_data: RoundData, arm: Array, reward: Array) -> Array:
    available, means = round_data.offer.available, round_data.means
    best = means.max() if available is None else jnp.where(available, means, -jnp.inf).max()
    mean = _look_up_or_nan(means if available is None else jnp.where(available, means, jnp.nan), arm)
    return jnp.where(jnp.isnan(reward), jnp.nan, best - mean)
