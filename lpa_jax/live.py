"""Run a policy one decision at a time.

A saved run holds the arms, the key and the log, not the policy's inner state. Restoring replays the log
through the same compiled step, so the file outlives any change to how a policy keeps its state.
"""

import array
import collections
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import _host, policies
from lpa_jax._files import PathLike, check_format, read_archive, write_archive
from lpa_jax._jax import typed_key
from lpa_jax.arms.growing import with_arms, with_lines
from lpa_jax.arms.sets import Arms, ArmSet, EntryArms, PairArms, as_arms, bilinear, entries, same_arms
from lpa_jax.bandits.phases import family_of, origin_of
from lpa_jax.bandits.protocol import Policy, as_policy
from lpa_jax.bandits.stepping import BATCH, Stepper
from lpa_jax.estimators.samples import Samples, check_samples, count
from lpa_jax.families import possible_responses
from lpa_jax.fitting.fit import fit

FORMAT = 2
_NOT_CONVERGED = (
    "A solver inside the policy stopped short, or the dtype cannot resolve the problem; centre the features "
    "and the rewards, or use float64."
)


class Live:
    """A stateful wrapper over any policy: `ask` for arms, and `tell` their rewards whenever they arrive.

    A built-in policy uses every reward told before the next ask, so a log is used whole and in any order.
    LowPopArt and ESTR need their samples to follow their design. Once an exploring policy is masked or told
    of arms that it did not ask for, it estimates by low-rank least squares instead. If those rewards are
    worth less than a twentieth of its exploration, it explores all the same.

    Args:
        key: Random key.
        policy: Any policy.
        arms: The arm set.
        horizon: The number of rounds that the policy should plan for. Play may go on past it.
        random_ties: Choose at random among arms that the policy rates alike, and not the first.

    Example:
        >>> live = lpa.Live(key, lpa.policies.oful(), lpa.arms.entries(1, 2), horizon=100)
        >>> live.tell(live.ask(), -5.0)
        >>> live.ask(), live.estimates()[0].round(1).tolist()
        (1, [-2.5, 0.0])
    """

    def __init__(
        self, key: Array, policy: Policy, arms: Arms, horizon: int, *, random_ties: bool = False
    ) -> None:
        self._policy, self._arms = as_policy(policy), as_arms(arms)
        self._horizon = check.whole("horizon", horizon)
        self._key = typed_key(key)
        self._family, self._random_ties = family_of(self._policy), bool(random_ties)
        self._stepper = Stepper(self._key, self._policy, self._arms, self._horizon, self._random_ties)
        self._asked = self._learnt = 0
        self._pending: collections.Counter[int] = collections.Counter()
        self._log = array.array("q"), array.array("d")
        self._decided = array.array("b", [0])
        """For each length of the log, whether an arm was asked for at it."""
        self._left_design: int | None = None
        self._largest = float(jnp.finfo(self._arms.dtype).max) ** 0.5
        self._warned = False

    @property
    def converged(self) -> bool:
        """Whether every solver behind the choices so far reached its tolerance, as in `Trace.converged`."""
        return self._advance(self._asked)[1]

    @property
    def rounds(self) -> int:
        """How many rewards have been told."""
        return len(self._log[0])

    @property
    def pending(self) -> list[int]:
        """The arms asked for whose rewards have not been told."""
        return sorted(self._pending.elements())

    def samples(self) -> Samples:
        """Everything told so far, ready for an estimator."""
        return Samples(
            self._arms, np.array(self._log[0]), np.array(self._log[1], self._arms.dtype), family=self._family
        )

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each arm's estimated mean reward and its standard error, from every reward told so far.

        They are the policy's own. While it has no model, as when it explores, they are those of `fit`, and an
        error that cannot be known yet is infinite. Asking changes no later choice.
        """
        self._advance(self._asked)
        if (found := self._stepper.assess()) is not None:
            return np.asarray(found[0]), np.asarray(found[1])
        if self.rounds < 2:
            return np.full(len(self._arms), sum(self._log[1]), float), np.full(len(self._arms), np.inf)
        fitted = fit(self.samples())
        errors = np.asarray(fitted.standard_error(self._arms))
        return np.asarray(fitted.predict(self._arms)), np.where(errors > 0, errors, np.inf)

    def add_arms(self, arms: Arms) -> range:
        """Add arms of the same shape, and give their numbers. The set becomes dense, and others keep theirs.

        As after `add_rows`, the policy starts again from the whole log, as it would after `warm_start`.
        """
        before = len(self._arms)
        self._move_to(with_arms(self._arms, arms), np.arange(before))
        return range(before, len(self._arms))

    def add_rows(self, rows: ArrayLike | int) -> None:
        """Add rows: their features (m, d1) for bilinear arms, or how many for entries. Arms keep their
        numbers.
        """
        self._move_to(with_lines(self._arms, 0, rows), np.arange(len(self._arms)))

    def add_columns(self, columns: ArrayLike | int) -> np.ndarray:
        """Likewise for columns. This changes the arms' numbers: the result holds each old arm's new one.

        The log and `pending` follow. Tell any reward still to come under its new number.
        """
        arms = with_lines(self._arms, 1, columns)
        assert isinstance(self._arms, PairArms)
        i, j = np.divmod(np.arange(len(self._arms)), self._arms.grid[1])
        self._move_to(arms, numbers := i * arms.grid[1] + j)
        return numbers

    def _move_to(self, arms: ArmSet, numbers: np.ndarray) -> None:
        """Nothing changes unless the policy accepts the new arms."""
        self._stepper = Stepper(self._key, self._policy, arms, self._horizon, self._random_ties)
        self._arms, self._learnt, self._left_design = arms, 0, None
        self._log = array.array("q", numbers[np.array(self._log[0], int)].tolist()), self._log[1]
        self._pending = collections.Counter(numbers[np.array(self.pending, int)].tolist())
        self._decided = array.array("b", bytes(self.rounds + 1))
        if self.rounds or self._pending:
            self._stepper.leave_design()
            self._left_design = 0

    def ask(self, available: ArrayLike | None = None) -> int:
        """The next arm to pull, among those where the (K,) boolean mask `available` is true."""
        return self.ask_batch(1, available)[0]

    def ask_batch(
        self, size: int, available: ArrayLike | None = None, *, distinct: bool = False
    ) -> list[int]:
        """`size` arms to pull before their rewards are known.

        A policy that uses no randomness repeats its choice until it is told something; `distinct` makes it
        choose different arms.
        """
        size, k = check.whole("size", size), len(self._arms)
        mask = np.ones(k, bool) if distinct and available is None else available
        if mask is not None:
            mask = _host.array("available", mask)
            if mask.shape != (k,) or mask.dtype != bool:
                raise ValueError(
                    f"available must be {k} booleans, one for each arm, not {mask.dtype} {mask.shape}."
                )
            if mask.sum() < (size if distinct else 1):
                raise ValueError(f"available leaves {mask.sum()} arms, too few to choose from; allow more.")
        chosen: list[int] = []
        self._decided[-1], waiting = True, self._pending.total()
        for number in range(size):
            arm, converged = self._advance(self._asked + number, waiting + number, mask)
            if not 0 <= arm < k or (mask is not None and not mask[arm]):
                raise ValueError(f"The policy chose arm {arm}, which is not available; check its select.")
            chosen.append(arm)
            if mask is not None and distinct:
                mask = mask & (np.arange(k) != arm)
        if mask is not None and not mask.all():
            self._leave_design()
        if not converged and not self._warned:
            self._warned = True
            warnings.warn(_NOT_CONVERGED, RuntimeWarning, stacklevel=2)
        self._asked += size
        self._pending.update(chosen)
        return chosen

    def tell(self, arm: ArrayLike | list[int], reward: ArrayLike | list[float]) -> None:
        """Report the reward of one arm, or of several. Bad input is refused whole and changes nothing."""
        arms, rewards = _listed("arm", arm), _listed("reward", reward)
        if len(arms) != len(rewards):
            raise ValueError(f"There are {len(arms)} arms and {len(rewards)} rewards; give one for each.")
        k = len(self._arms)
        for a, r in zip(arms, rewards, strict=True):
            if type(a) is not int or not 0 <= a < k:
                raise ValueError(f"arm {a!r} is unknown; use an integer from 0 to {k - 1}.")
            if not isinstance(r, int | float) or not abs(r) < self._largest:
                raise ValueError(
                    f"The reward of arm {a} is {r!r}; tell only finite numbers of ordinary size."
                )
        possible_responses(self._family, "reward", rewards)
        for a, r in zip(arms, rewards, strict=True):
            if (waiting := self._pending.pop(a, 0)) > 1:
                self._pending[a] = waiting - 1
            elif not waiting:
                self._leave_design()
            self._note([a], [r], [False])

    def warm_start(self, samples: Samples) -> None:
        """Learn from a log of earlier measurements on the same arms. They count toward the horizon."""
        check_samples(samples)
        if samples.arms.shape != self._arms.shape:
            raise ValueError(
                f"samples has arms of shape {samples.arms.shape}, and this run {self._arms.shape}."
            )
        if not same_arms(samples.arms, self._arms):
            raise ValueError(
                "samples is on other arms than this run, or on the same in another order; build it with this "
                "run's arms, and their numbers as its index."
            )
        n, pending = int(count(samples)), self._pending
        self._pending = collections.Counter()  # a log answers no open question
        try:
            self.tell(samples.index[:n], samples.response[:n])
        finally:
            self._pending = pending

    def _advance(self, number: int, ahead: int = 0, mask: np.ndarray | None = None) -> tuple[int, bool]:
        """Bring the policy up to date with the log. Gives its choice for ask `number`, and its flag."""
        while True:
            start = self._learnt
            arms, rewards = (column[start : start + BATCH] for column in self._log)
            answer = self._stepper.step(
                arms, rewards, self._decided[start : start + BATCH + 1], number, ahead, mask
            )
            self._learnt += len(arms)
            if self._learnt == self.rounds:
                return answer

    def _note(self, arms: list[int], rewards: list[float], decided: list[bool]) -> None:
        self._log[0].extend(arms)
        self._log[1].extend(rewards)
        self._decided.extend(decided)

    def _leave_design(self) -> None:
        if self._left_design is None:
            self._advance(self._asked)
            self._stepper.leave_design()
            self._left_design = self.rounds

    def save(self, path: PathLike) -> None:
        """Write the run to one `.npz` file, replacing `path` only once the write has succeeded."""
        header = {
            "kind": "live",
            "format": FORMAT,
            "policy": _origin(self._policy),
            "shape": self._arms.shape,
            "dtype": str(self._arms.dtype),
            "generator": str(jax.random.key_impl(self._key)),
            "horizon": self._horizon,
            "random_ties": self._random_ties,
            "asked": self._asked,
            "left_design": self._left_design,
            "pending": self.pending,
        }
        log = {
            "arm": np.array(self._log[0]),
            "reward": np.array(self._log[1]),
            "decided": np.array(self._decided, bool),
        }
        write_archive(path, header, {"key": jax.random.key_data(self._key), **log, **_stored(self._arms)})

    @classmethod
    def restore(cls, path: PathLike, policy: Policy | None = None) -> "Live":
        """The run saved at `path`. It makes the choices that the unbroken run would have made.

        A built-in policy is made again from the file. Pass your own as `policy`: a file never holds code.
        """
        header, arrays = read_archive(path)
        if header.get("kind") != "live":
            raise ValueError(f"{path} is not a saved live run.")
        check_format(path, header["format"], FORMAT)
        if jax.dtypes.canonicalize_dtype(header["dtype"]) != header["dtype"]:
            raise ValueError(f"{path} was saved in float64; set jax_enable_x64 before restoring it.")
        saved = header["policy"]
        if policy is None:
            if saved is None or saved["name"] not in policies.__all__:
                raise ValueError(f"{path} was saved with a policy that is not built in; pass it as policy=.")
            policy = _remade(saved)
        elif _origin(as_policy(policy)) != (saved and _origin(_remade(saved))):
            raise ValueError(f"{path} was saved with another policy, {saved or 'not a built-in one'}.")
        _, d1, d2 = header["shape"]
        if "x" in arrays:
            arms = bilinear(arrays["x"], arrays["z"])
        else:
            arms = as_arms(arrays["arms"]) if "arms" in arrays else entries(d1, d2, header["dtype"])
        key = jax.random.wrap_key_data(jnp.asarray(arrays["key"]), impl=header["generator"])
        live = cls(key, policy, arms, header["horizon"], random_ties=header.get("random_ties", False))
        pulled, rewards, left = arrays["arm"].tolist(), arrays["reward"].tolist(), header["left_design"]
        # Version 1 acted on every reward as it came.
        decided = arrays.get("decided", np.full(len(pulled) + 1, header["asked"] > 0)).tolist()
        live._decided[0] = decided.pop(0)
        live._note(pulled[:left], rewards[:left], decided[:left])
        if left is not None:
            live._leave_design()
            live._note(pulled[left:], rewards[left:], decided[left:])
        live._asked, live._pending = header["asked"], collections.Counter(header["pending"])
        return live


def _listed(name: str, value: Any) -> list[Any]:
    return [value] if type(value) in (int, float) else _host.array(name, value).ravel().tolist()


def _origin(policy: Policy) -> dict[str, Any] | None:
    if (origin := origin_of(policy)) is None:
        return None
    return {
        "name": origin[0],
        "arguments": {key: np.asarray(value).tolist() for key, value in origin[1].items()},
    }


def _remade(origin: dict[str, Any]) -> Policy:
    if origin["name"] not in policies.__all__:
        raise ValueError(f"The run was saved with the unknown policy {origin['name']!r}; upgrade lpa-jax.")
    return getattr(policies, origin["name"])(**origin["arguments"])


def _stored(arms: ArmSet) -> dict[str, Array]:
    if isinstance(arms, EntryArms):
        return {}
    return {"x": arms.x, "z": arms.z} if isinstance(arms, PairArms) else {"arms": arms.dense()}
