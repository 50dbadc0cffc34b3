"""ε-FALB: a finite-armed linear bandit on an ε-net."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from lpa_jax import Offer, Policy, parts
from lpa_jax.arms import ArmSet, bilinear

_NET_SIZE = 64


@parts.algorithm
def falb(
    *,
    net_size: int | None = None,
    noise: float | Array = parts.TOLD,
    delta: float | Array = 0.2,
    ridge: float | Array | None = None,
    norm_bound: float | Array = parts.TOLD,
    multiplier: float | Array = 1.0,
) -> Policy:
    """ε-FALB: take a net of the row and of the column features, and run a finite-armed bandit on their pairs.

    It is from [Jang, Jun, Yun and Kang (2021)](https://proceedings.mlr.press/v139/jang21a.html), and needs
    fixed bilinear arms. The bandit is SupLinUCB. While some survivor's confidence width exceeds `ε = R/2`,
    it pulls the widest. Then it drops those whose upper bound is more than 2ε behind, and halves ε, at most
    once in a round. When no width exceeds `R/√T`, it pulls the highest upper bound. R bounds the mean
    rewards: it is S* times the largest norm of an arm.

    As in the authors' code, the widths are OFUL's, from one regression on all rounds. The proof's separate
    regressions, and its radius, could not be checked against the paper and are not used.

    Args:
        net_size: The most features on each side of the net, by default 64. Each is the farthest from those
            before it. The time of a round grows with the square of this. Other arms are pulled only if a
            mask leaves no choice, and their rewards are not used.
        noise: σ.
        delta: δ.
        ridge: λ, by default the largest squared norm of an arm.
        norm_bound: S*.
        multiplier: Scales the whole radius.

    Examples:
        >>> bandit = lpa.Bandit(lpa.arms.entries(2, 3), np.outer([0.2, 0.5], [1, 0, 2]))
        >>> int(lpa.simulate(key, lpa.policies.falb(multiplier=0.3), bandit, 5000).counts.argmax())
        5
    """

    def start(key: Array, arms: ArmSet, horizon: Array) -> parts.Phase:
        x, z = _features(arms, net_size)
        rows, columns = _net(x, net_size or _NET_SIZE), _net(z, net_size or _NET_SIZE)
        # A last row of zeros stands for the arms outside the net, since its pulls teach nothing.
        net = bilinear(jnp.pad(x[rows], ((0, 1), (0, 0))), z[columns])
        arm_norm = parts.Units.of(arms).arm_norm
        penalty, reward_bound = arm_norm**2 if ridge is None else ridge, norm_bound * arm_norm
        optimism = parts.Optimism(
            parts.Ridge.start(net, penalty), noise, delta, penalty**0.5 * norm_bound, multiplier
        )
        members = (rows[:, None] * len(z) + columns).ravel()
        return _SupLinUcb(
            optimism=optimism,
            members=members,
            places=jnp.full(len(arms), len(members)).at[members].set(jnp.arange(len(members))),
            alive=jnp.ones(len(members), bool),
            accuracy=reward_bound / 2,
            last_accuracy=reward_bound / jnp.sqrt(jnp.asarray(horizon, arms.dtype)),
        )

    return parts.phased(start)


def _features(arms: ArmSet, net_size: int | None) -> tuple[Array, Array]:
    """The row and the column features, if they have room for the net and it fits in memory."""
    if arms.features is None:
        raise ValueError("falb needs bilinear arms; build them with lpa.arms.bilinear(x, z), or use oful.")
    x, z = arms.features
    if net_size is not None:
        what = f"A net of {net_size:,} features on each side"
        if net_size > max(len(x), len(z)):
            raise ValueError(f"{what} cannot be taken from {len(x):,} and {len(z):,}; lower net_size.")
        pairs = min(net_size, len(x)) * min(net_size, len(z))
        parts.require_memory(f"{what}, with {pairs:,} pairs,", 16 * pairs, arms.dtype, "lower net_size")
    return x, z


def _net(features: Array, size: int) -> Array:
    """The indices of a net of `size` features, by farthest-point sampling from the longest.

    They come sorted.
    """
    if size >= len(features):
        return jnp.arange(len(features))

    def take_farthest(distances: Array, _: None) -> tuple[Array, Array]:
        farthest = distances.argmax()
        distances = jnp.minimum(distances, jnp.linalg.norm(features - features[farthest], axis=1))
        return distances.at[farthest].set(-1), farthest

    lengths = jnp.linalg.norm(features, axis=1)
    return jnp.sort(lax.scan(take_farthest, lengths + 2 * lengths.max(), length=size)[1])


class _SupLinUcb(parts.Phase):
    optimism: parts.Optimism
    members: Array
    """The number of the arm at each place in the net."""
    places: Array
    """Each arm's place in the net."""
    alive: Array
    accuracy: float | Array
    last_accuracy: Array
    unroll: ClassVar[int] = 4

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        bounds, widths, widest = self.confidence()
        scores = jnp.where(widest <= self.last_accuracy, bounds, widths)
        if offer.available is None:
            return self.members[Offer(available=self.alive).best(scores)]
        # If no survivor is available, take the highest bound in the net, or else any arm.
        offered = offer.available[self.members]
        survivor = Offer(available=offered * self.alive).best(scores)
        place = jnp.where(jnp.any(offered * self.alive), survivor, Offer(available=offered).best(bounds))
        return jnp.where(offered.any(), self.members[place], offer.draw(key))

    def react(self, pull: parts.Pulls) -> Self:
        learnt = self.replace(optimism=self.optimism.react(pull.replace(arm=self.places[pull.arm])))
        bounds, _, widest = learnt.confidence()
        stage_ends = (widest <= self.accuracy) & (widest > self.last_accuracy)
        behind = bounds < jnp.where(self.alive, bounds, -jnp.inf).max() - 2 * self.accuracy
        return learnt.replace(
            alive=self.alive & ~(stage_ends & behind),
            accuracy=jnp.where(stage_ends, self.accuracy / 2, self.accuracy),
        )

    def confidence(self) -> tuple[Array, Array, Array]:
        """The upper bounds and the confidence widths in the net, and the largest width of a survivor."""
        means, widths = (each[: len(self.members)] for each in self.optimism.ridge.predict())
        widths = self.optimism.radius * widths
        return means + widths, widths, jnp.where(self.alive, widths, 0).max()

    def absorb(self, pulls: parts.Pulls) -> Self:
        return self.replace(optimism=self.optimism.absorb(pulls.replace(arm=self.places[pulls.arm])))

    def epoch(self, played: Array) -> Array:
        return self.optimism.epoch(played)

    def refresh(self, played: Array) -> Self:
        return self.replace(optimism=self.optimism.refresh(played))

    @property
    def estimate(self) -> Array:
        return self.optimism.estimate

    @property
    def status(self) -> Array:
        return self.optimism.status
