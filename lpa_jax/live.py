"""Run a policy one decision at a time.

A saved run holds the arms, the key and the log of rewards, not the policy's inner state. Restoring replays
the log through the same compiled update, so the file outlives any change to how a policy keeps its state.
"""

import array
import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from lpa_jax import _checks as check
from lpa_jax import policies
from lpa_jax._files import PathLike, check_format, read_archive, write_archive
from lpa_jax._jax import precise, replace, typed_key
from lpa_jax.arms.sets import Arms, ArmSet, EntryArms, PairArms, as_arms, bilinear, entries
from lpa_jax.bandits.phases import Progress, phases_of
from lpa_jax.bandits.protocol import Policy, as_policy
from lpa_jax.estimators.samples import Samples, check_samples, count
from lpa_jax.policies.exploration import Exploring

FORMAT = 1
_BATCH = 32


class Live:
    """A stateful wrapper over any policy: `ask` for arms, and `tell` their rewards whenever they arrive.

    LowPopArt needs its samples to follow the design. Once an exploring policy is masked or told of arms that
    it did not ask for, it estimates by nuclear-norm least squares instead.

    Args:
        key: Random key.
        policy: Any policy.
        arms: The arm set.
        horizon: The number of rounds that the policy should plan for. Play may go on past it.
    """

    def __init__(self, key: Array, policy: Policy, arms: Arms, horizon: int) -> None:
        self._policy, self._arms = as_policy(policy), as_arms(arms)
        self._horizon = check.whole("horizon", horizon)
        self._key = typed_key(key)
        first, rest = jax.random.split(self._key)
        state = self._policy.init(first, self._arms, self._horizon)
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(state)  # flat lists cross into compiled code fastest
        self._leaves = [jnp.copy(leaf) for leaf in leaves]  # each step updates them in place
        self._asked = 0
        self._pending: collections.Counter[int] = collections.Counter()
        self._log = array.array("q"), array.array("d")
        self._left_design: int | None = None
        self._largest = float(jnp.finfo(self._arms.dtype).max) ** 0.5

        self._learnt, self._dtype = 0, self._arms.dtype
        self._everything = jnp.ones(len(self._arms), bool)

        @precise
        def step(leaves: list[Array], message: Array, available: Array) -> tuple[list[Array], Array]:
            """Learn from some rewards, then choose. A call costs more than a round, so both share one."""
            (number, told), arms, words = message[:2], message[2 : 2 + _BATCH], message[2 + _BATCH :]
            rewards = words.view(self._dtype)
            state = self._structure.unflatten(leaves)
            state = lax.fori_loop(0, told, lambda i, s: self._policy.update(s, arms[i], rewards[i]), state)
            return jax.tree.leaves(state), self._policy.select(
                jax.random.fold_in(rest, number), state, available
            )

        self._step = jax.jit(step, donate_argnums=0)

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
        return Samples(self._arms, np.array(self._log[0]), np.array(self._log[1], self._arms.dtype))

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
            mask = np.array(mask)
            if mask.shape != (k,) or mask.dtype != bool:
                raise ValueError(
                    f"available must be {k} booleans, one for each arm, not {mask.dtype} {mask.shape}."
                )
            if mask.sum() < (size if distinct else 1):
                raise ValueError(f"available leaves {mask.sum()} arms, too few to choose from; allow more.")
        chosen = []
        for number in range(self._asked, self._asked + size):
            arm = np.asarray(self._advance(number, mask)).item()
            if not 0 <= arm < k or (mask is not None and not mask[arm]):
                raise ValueError(f"The policy chose arm {arm}, which is not available; check its select.")
            chosen.append(arm)
            if mask is not None and distinct:
                mask = mask & (np.arange(k) != arm)
        if mask is not None and not mask.all():
            self._leave_design()
        self._asked += size
        self._pending.update(chosen)
        return chosen

    def tell(self, arm: ArrayLike | list[int], reward: ArrayLike | list[float]) -> None:
        """Report the reward of one arm, or of several. Bad input is refused whole and changes nothing."""
        arms, rewards = np.asarray(arm).ravel().tolist(), np.asarray(reward).ravel().tolist()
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
        for a, r in zip(arms, rewards, strict=True):
            if (waiting := self._pending.pop(a, 0)) > 1:
                self._pending[a] = waiting - 1
            elif not waiting:
                self._leave_design()
            self._note([a], [r])

    def warm_start(self, samples: Samples) -> None:
        """Learn from a log of earlier measurements on the same arms. They count toward the horizon."""
        check_samples(samples)
        if samples.arms.shape != self._arms.shape:
            raise ValueError(
                f"samples has arms of shape {samples.arms.shape}, and this run {self._arms.shape}."
            )
        n, pending = int(count(samples)), self._pending
        self._pending = collections.Counter()  # a log answers no open question
        try:
            self.tell(samples.index[:n], samples.response[:n])
        finally:
            self._pending = pending

    def _advance(self, number: int, mask: np.ndarray | None = None) -> Array:
        """Bring the policy up to date with the log, and give its choice for ask `number`."""
        while True:
            arms, rewards = (column[self._learnt : self._learnt + _BATCH] for column in self._log)
            message = np.zeros(2 + _BATCH + _BATCH * self._dtype.itemsize // 4, np.int32)
            message[: 2 + len(arms)] = number, len(arms), *arms
            message[2 + _BATCH :].view(self._dtype)[: len(arms)] = rewards
            self._leaves, arm = self._step(self._leaves, message, self._everything if mask is None else mask)
            self._learnt += len(arms)
            if self._learnt == self.rounds:
                return arm

    def _note(self, arms: list[int], rewards: list[float]) -> None:
        self._log[0].extend(arms)
        self._log[1].extend(rewards)

    def _leave_design(self) -> None:
        if self._left_design is not None:
            return
        self._advance(self._asked)
        self._left_design, state = self.rounds, self._structure.unflatten(self._leaves)
        if isinstance(state, Progress) and state.states and isinstance(state.states[0], Exploring):
            first = replace(state.states[0], strayed=jnp.bool_(True))
            # The new leaf makes the jitted step trace again, with the new structure.
            self._leaves, self._structure = jax.tree.flatten(
                replace(state, states=(first, *state.states[1:]))
            )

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
            "asked": self._asked,
            "left_design": self._left_design,
            "pending": self.pending,
        }
        log = {"arm": np.array(self._log[0]), "reward": np.array(self._log[1])}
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
            policy = getattr(policies, saved["name"])(**saved["arguments"])
        elif _origin(as_policy(policy)) != saved:
            raise ValueError(f"{path} was saved with another policy, {saved or 'not a built-in one'}.")
        _, d1, d2 = header["shape"]
        if "x" in arrays:
            arms = bilinear(arrays["x"], arrays["z"])
        else:
            arms = as_arms(arrays["arms"]) if "arms" in arrays else entries(d1, d2, header["dtype"])
        key = jax.random.wrap_key_data(jnp.asarray(arrays["key"]), impl=header["generator"])
        live = cls(key, policy, arms, header["horizon"])
        pulled, rewards, left = arrays["arm"].tolist(), arrays["reward"].tolist(), header["left_design"]
        live._note(pulled[:left], rewards[:left])
        if left is not None:
            live._leave_design()
            live._note(pulled[left:], rewards[left:])
        live._asked, live._pending = header["asked"], collections.Counter(header["pending"])
        return live


def _origin(policy: Policy) -> dict[str, Any] | None:
    phased = phases_of(policy)
    if phased is None or phased.origin is None or policy.init != phased.init:
        return None
    name, arguments = phased.origin
    return {"name": name, "arguments": {key: np.asarray(value).tolist() for key, value in arguments.items()}}


def _stored(arms: ArmSet) -> dict[str, Array]:
    if isinstance(arms, EntryArms):
        return {}
    return {"x": arms.x, "z": arms.z} if isinstance(arms, PairArms) else {"arms": arms.dense()}
