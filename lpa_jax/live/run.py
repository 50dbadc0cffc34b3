"""Run a policy one decision at a time."""

import warnings

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax._files import PathLike
from lpa_jax._jax import typed_key
from lpa_jax.arms.growing import with_arms
from lpa_jax.arms.sets import Arms, ArmSet, as_arms, same_arms
from lpa_jax.bandits.policy import Policy, as_policy
from lpa_jax.estimators.samples import Samples, check_samples, count
from lpa_jax.fitting.fit import fit
from lpa_jax.live import storage
from lpa_jax.live.log import Log, checked_mask, checked_rewards
from lpa_jax.live.stepping import Stepper
from lpa_jax.status import Status


class Live:
    """A stateful wrapper over any policy: `ask` for arms, and `tell` their rewards whenever they arrive.

    A built-in policy uses every reward told before the next ask, so a log is used whole and in any order.
    LowPopArt and ESTR need their samples to follow their design. Once an exploring policy is masked or told
    of arms that it did not ask for, it estimates by low-rank least squares instead. If those rewards are
    worth less than a twentieth of its exploration, it explores all the same.

    Args:
        key: Random key.
        policy: Any policy. Nothing tells it the scales here: the Thompson policies learn those that they were
            not given, and the others ask for them.
        arms: The arm set.
        horizon: The number of rounds that the policy should plan for. Play may go on past it.
        random_ties: Choose at random among arms that the policy rates alike, and not the first.

    Examples:
        >>> policy = lpa.policies.oful(noise=1, norm_bound=1)
        >>> live = lpa.Live(key, policy, lpa.arms.entries(1, 2), horizon=100)
        >>> live.tell(live.ask(), -5.0)
        >>> live.ask(), live.rounds
        (1, 1)
    """

    def __init__(
        self, key: Array, policy: Policy, arms: Arms, horizon: int, *, random_ties: bool = False
    ) -> None:
        self._setting = storage.Setting(
            key=typed_key(key),
            policy=as_policy(policy),
            arms=as_arms(arms),
            horizon=check.whole("horizon", horizon),
            random_ties=bool(random_ties),
        )
        self._stepper, self._log = Stepper(self._setting), Log()
        self._family, self._warned = self._setting.policy._family, False

    @property
    def converged(self) -> bool:
        """Whether every solver behind the choices so far reached its tolerance, as in `Trace.converged`."""
        return self.status is Status.CONVERGED

    @property
    def status(self) -> Status:
        """The cause of a false `converged`."""
        return Status(self._stepper.advance(self._log)[1])

    @property
    def answer(self) -> int | None:
        """The best arm, if a policy that stops by itself had stopped by the last `ask`. Otherwise `None`."""
        self._stepper.advance(self._log)
        return self._stepper.answer()

    @property
    def rounds(self) -> int:
        """How many rewards have been told."""
        return len(self._log)

    @property
    def pending(self) -> list[int]:
        """The arms asked for whose rewards have not been told."""
        return sorted(self._log.pending.elements())

    @property
    def _arms(self) -> ArmSet:
        return self._setting.arms

    def samples(self) -> Samples:
        """Everything told so far, ready for an estimator."""
        rewards = np.array(self._log.rewards, self._arms.dtype)
        return Samples(self._arms, np.array(self._log.arms), rewards, family=self._family)

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Each arm's estimated mean reward and its standard error, from every reward told so far.

        They are those of `fit` on `samples()`, whatever the policy. An error is infinite if the rewards do
        not bound it yet, or if the fit did not converge. Asking changes no later choice.
        """
        if self.rounds < 2:
            return np.full(len(self._arms), sum(self._log.rewards), float), np.full(len(self._arms), np.inf)
        fitted = fit(self.samples())
        errors = np.asarray(fitted.standard_error(self._arms))
        is_known = bool(fitted.converged) & (errors > 0)
        return np.asarray(fitted.predict(self._arms)), np.where(is_known, errors, np.inf)

    def add_arms(self, arms: Arms) -> range:
        """Add arms of the same shape, and give their numbers. The set becomes dense, and others keep theirs.

        As after `add_rows`, the policy starts again from the whole log, as it would after `warm_start`.
        """
        before = len(self._arms)
        self._move_to(with_arms(self._arms, arms), np.arange(before))
        return range(before, len(self._arms))

    def add_rows(self, rows: ArrayLike | int) -> None:
        """Add rows: their features (m, d1) for bilinear arms, or their number for entry arms.

        The existing arms keep their numbers.
        """
        self._move_to(self._arms._with_lines(0, rows), np.arange(len(self._arms)))

    def add_columns(self, columns: ArrayLike | int) -> np.ndarray:
        """Add columns, as `add_rows` adds rows.

        This renumbers the arms, and the result has each old arm's new number.

        The log and `pending` follow. Tell any reward still to come under its new number.
        """
        arms = self._arms._with_lines(1, columns)
        i, j = np.divmod(np.arange(len(self._arms)), self._arms._row_length)
        self._move_to(arms, numbers := i * arms._row_length + j)
        return numbers

    def _move_to(self, arms: ArmSet, numbers: np.ndarray) -> None:
        """Switch to another arm set. If the policy refuses it, nothing changes."""
        setting = self._setting._replace(arms=arms)
        self._stepper = Stepper(setting)
        self._setting, self._log = setting, self._log.renumbered(numbers)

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
        if distinct and available is None:
            available = np.ones(k, bool)
        mask = None if available is None else checked_mask(available, k, size if distinct else 1)
        chosen: list[int] = []
        self._log.decided[-1] = True
        for number in range(size):
            if mask is not None and distinct and chosen:
                mask = mask & (np.arange(k) != chosen[-1])
            arm, status = self._stepper.advance(self._log, number, mask)
            if not 0 <= arm < k or (mask is not None and not mask[arm]):
                advice = Status(status).message if status else "Check its select."
                raise ValueError(f"The policy chose arm {arm}, which is not available. {advice}")
            chosen.append(arm)
        if status and not self._warned:
            self._warned, cause = True, Status(status).message
            warnings.warn(f"A solver inside the policy stopped short. {cause}", RuntimeWarning, stacklevel=2)
        self._log.note_ask(chosen, masked=mask is not None and not mask.all())
        return chosen

    def tell(self, arm: ArrayLike | list[int], reward: ArrayLike | list[float]) -> None:
        """Report the reward of one arm, or of several. Bad input is refused whole and changes nothing."""
        self._log.note_rewards(*checked_rewards(arm, reward, self._arms, self._family))

    def warm_start(self, samples: Samples) -> None:
        """Learn from a log of earlier measurements on the same arms. They count toward the horizon."""
        check_samples(samples)
        if samples.arms.shape != self._arms.shape:
            raise ValueError(
                f"samples has arms of shape {samples.arms.shape}, and this run {self._arms.shape}."
            )
        same_kind = samples.arms._is_complex == self._arms._is_complex
        if not (same_kind and same_arms(samples.arms._real(), self._arms._real())):
            raise ValueError(
                "samples is on other arms than this run, or on the same in another order; build it with this "
                "run's arms, and their numbers as its index."
            )
        n = int(count(samples))
        logged = checked_rewards(samples.index[:n], samples.response[:n], self._arms, self._family)
        self._log.note_rewards(*logged, answers=False)

    def save(self, path: PathLike) -> None:
        """Write the run to one `.npz` file, replacing `path` only once the write has succeeded."""
        storage.write(path, self._setting, self._log)

    @classmethod
    def restore(cls, path: PathLike, policy: Policy | None = None) -> "Live":
        """The run saved at `path`. It makes the choices that the unbroken run would have made.

        A built-in policy is made again from the file. A file never holds code, so pass as `policy` one of
        your own, or a frame with your own parts.
        """
        setting, log = storage.read(path, policy)
        live = cls(
            setting.key, setting.policy, setting.arms, setting.horizon, random_ties=setting.random_ties
        )
        live._log = log
        return live
