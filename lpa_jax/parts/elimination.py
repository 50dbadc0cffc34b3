"""Successive elimination: in each stage, pull arms by a plan, fit that stage's rewards, and drop arms."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from lpa_jax._jax import only_if, precise, zeros_in_shape_of
from lpa_jax.arms.sets import Arms, DenseArms, as_arms
from lpa_jax.arms.structured import subspace
from lpa_jax.arms.whitening import inverse_root
from lpa_jax.bandits.offer import Offer
from lpa_jax.bandits.phase import NEVER, Phase, Pulls
from lpa_jax.estimators import tally as tallies
from lpa_jax.linalg.grouping import one_by_one
from lpa_jax.linalg.vec import vec
from lpa_jax.parts.coordinates import balanced, check_room_for_a_regression
from lpa_jax.parts.tally import Tally
from lpa_jax.status import Status, status_of, worst

_COMPARED_AT_ONCE = 2**17
"""A comparison of all pairs works on this many numbers at a time, for each seed."""


class Elimination(Phase):
    """The phase that phased elimination and RAGE share. Subclass it, and write `allocate` and `beaten`.

    If the pulls follow a design, write `solve_design` too.

    A stage pulls its arms in turn, each until it has had its share. When one arm is left, the phase stops.
    Of arms that are equal, only the first takes part. The arms must be fixed, and need not span. If a
    mask keeps a stage's pulls from spanning its allocated arms, that stage drops none.

    Attributes:
        features: The arms in well-conditioned coordinates, shape (K, d1, d2). They keep every linear
            relation between the arms, and so their G and XY designs, but not ranks or norms.
        alive: The (K,) mask of the survivors.
        stage: The number of the stage, from 1.
        design: What `solve_design` gave for these survivors.
        recommended: The survivor with the highest estimate at the last fit.
        stopping_time: The rounds until one arm was left, or zero.
        status: The worst status of the designs so far.

    Examples:
        >>> class Halving(lpa.parts.Elimination):
        ...     def allocate(self):
        ...         return 10.0 * self.alive
        ...
        ...     def beaten(self, means, whitened):
        ...         return means < jax.numpy.nanmedian(jax.numpy.where(self.alive, means, np.nan))
        >>> policy = lpa.parts.phased(lambda key, arms, horizon: Halving.start(arms))
        >>> trace = lpa.simulate(key, policy, lpa.Bandit(lpa.arms.entries(2, 2), [[0, 3], [2, 1]], 0.1), 100)
        >>> int(trace.stopping_time), int(trace.recommended)
        (60, 1)
    """

    features: Array
    alive: Array
    stage: Array
    design: Any
    recommended: Array
    stopping_time: Array
    status: Array
    _last_stage: Array
    """The last stage in which each arm took part."""
    _tally: Tally
    """The tally of this stage's pulls."""
    _shares: Array
    """Each arm's pulls in this stage."""
    _began: Array
    block: ClassVar[int] = 2048

    def solve_design(self) -> Any:
        """A `Design` or any other pytree that depends on the survivors alone. It is kept until one drops."""
        return None

    def allocate(self) -> Array:
        """Each arm's pulls in this stage, to be rounded up."""
        raise ValueError(f"{type(self).__name__} must define allocate(self).")

    def beaten(self, means: Array, whitened: Array) -> Array:
        """The (K,) mask of the arms to drop, from least squares on the stage's pulls of the allocated arms.

        `means` are its predictions. With the rows w of `whitened`, the standard error of a prediction is
        `σ·‖w‖`, and that of a difference `σ·‖w − w'‖`. Both hold only within the span of the allocated arms.
        """
        raise ValueError(f"{type(self).__name__} must define beaten(self, means, whitened).")

    @classmethod
    @precise
    def start(cls, arms: Arms, **fields: Any) -> Self:
        """The first stage. `fields` are those that the subclass adds."""
        arms, zero = as_arms(arms), jnp.int32(0)
        check_room_for_a_regression(arms)
        here, rows = balanced(arms), vec(arms._real().dense())
        first_equal = cls.for_each_arm(lambda arm: jnp.all(rows == rows[arm], axis=1).argmax(), rows)
        alive = first_equal == jnp.arange(len(arms))
        phase = cls(
            features=here.arms.dense(),
            alive=alive,
            stage=zero + 1,
            design=None,
            recommended=zero,
            stopping_time=zero,
            status=here.status,
            _last_stage=alive.astype(jnp.int32),
            _tally=Tally.start(arms),
            _shares=jnp.zeros(len(arms), jnp.int32),
            _began=zero,
            **fields,
        )
        # If all arms are equal, there is nothing to plan, and one pull ends the only stage.
        unplanned = phase.replace(
            design=zeros_in_shape_of(phase.solve_design), _shares=alive.astype(jnp.int32)
        )
        return only_if(
            alive.sum() > 1, lambda: phase.replace(design=phase.solve_design())._allocated(), unplanned
        )

    @staticmethod
    def for_each_arm(compare: Callable[[Array], Array], rows: Array) -> Array:
        """`compare(arm)` for every arm's number, in bounded memory. Each call may use all the `rows`."""
        return lax.map(compare, jnp.arange(len(rows)), batch_size=max(1, _COMPARED_AT_ONCE // rows.size))

    def choose(self, key: Array, t: Array, offer: Offer) -> Array:
        return self.choose_block(key, t, offer)

    def choose_block(self, key: Array, rounds: Array, offer: Offer) -> Array:
        arms = jnp.where(
            self.stopping_time > 0, self.recommended, _in_turn(self._shares, rounds - self._began)
        )
        if offer.available is not None:
            # For a missing arm, take the least pulled of the available arms that have lasted longest.
            stand_in = offer.best(self._last_stage + 1 / (2 + self._tally.counts))
            arms = jnp.where(offer.available[arms], arms, stand_in)
        return jnp.where(self.status == Status.NOT_FINITE, len(self.alive), arms)

    def absorb(self, pulls: Pulls) -> Self:
        return self.replace(_tally=self._tally.add(pulls))

    def epoch(self, played: Array) -> Array:
        return jnp.where(self.stopping_time > 0, NEVER, self._began + self._shares.sum() - played)

    def refresh(self, played: Array) -> Self:
        # A CPU takes the seeds of a batch in turn, so one that has stopped solves no more designs.
        return one_by_one(Elimination._refreshed, self, played)

    def _refreshed(self, played: Array) -> Self:
        running, fit = self.stopping_time == 0, self._least_squares()
        complete = running & (played >= self._began + self._shares.sum())
        # Pulls under a mask or from a log may not determine the fit. It is then NaN, and decides nothing.
        is_determined = jnp.isfinite(fit.means).all()
        leader = Offer(available=self.alive).best(fit.means)
        dropped = complete & is_determined & self.beaten(*fit) & (jnp.arange(len(self.alive)) != leader)
        alive = self.alive & ~dropped
        concluded = self.replace(
            alive=alive,
            recommended=jnp.where(
                is_determined & (complete | (running & (self.stage == 1))), leader, self.recommended
            ),
            stopping_time=jnp.where(complete & (alive.sum() == 1), played, self.stopping_time),
            _last_stage=self._last_stage + (alive & complete),
        )

        def next_stage() -> Any:
            tally = jax.tree.map(jnp.zeros_like, self._tally).replace(arms=self._tally.arms)
            design = only_if(jnp.any(self.alive & dropped), concluded.solve_design, self.design)
            return concluded.replace(
                stage=self.stage + 1, design=design, _tally=tally, _began=played
            )._allocated()

        return only_if(complete & (alive.sum() > 1), next_stage, concluded)

    def _allocated(self) -> Self:
        pulls = self.allocate()
        status = worst(self.status, status_of(self.design), Status.NOT_FINITE.unless(~jnp.isnan(pulls).any()))
        # A stage that is longer than any run is shortened in proportion, so that its rounds can be counted.
        pulls = jnp.clip(jnp.nan_to_num(pulls, nan=1), 0, 2.0**60)
        shares = jnp.ceil(pulls / jnp.maximum(2 * pulls.sum() / NEVER, 1)).astype(jnp.int32)
        return self.replace(_shares=shares, status=status)

    def _least_squares(self) -> "_Fit":
        allocated, arms = self._shares > 0, as_arms(self.features)
        counts = jnp.where(allocated, self._tally.counts, 0)
        root = inverse_root(subspace(self.features * allocated[:, None, None]), counts)
        whitened = vec(arms.dense()) @ root
        white = DenseArms(whitened[:, None])
        theta = tallies.Tally(white, counts, self._tally.means).least_squares(lambda score: score)
        return _Fit(white.values(theta), whitened)


class _Fit(NamedTuple):
    means: Array
    whitened: Array


def _in_turn(shares: Array, rounds: Array) -> Array:
    """The arms for these rounds of a stage. Each pass goes through those that are still owed a pull.

    In order of falling share, the passes cover all K arms, then the first K − 1, and so on.
    """
    order = jnp.argsort(-shares, stable=True).astype(jnp.int32)
    widths = jnp.arange(len(shares), 0, -1, dtype=jnp.int32)
    lengths = widths * jnp.diff(shares[order][::-1], prepend=0)
    ends = jnp.cumsum(lengths)
    rounds = rounds % jnp.maximum(ends[-1], 1)  # A live run may ask for rounds past the end of the stage.
    stretch = jnp.searchsorted(ends, rounds, side="right")
    return order[(rounds - (ends - lengths)[stretch]) % widths[stretch]]
