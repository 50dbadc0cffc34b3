"""What has happened in a live run. Replaying it gives the policy's state."""

import array
import collections
import dataclasses
from typing import Any

import numpy as np

from lpa_jax import _host
from lpa_jax.arms.sets import ArmSet
from lpa_jax.families import Family, possible_responses

_MAX_REWARD = {size: float(np.finfo(f"f{size}").max) ** 0.5 for size in (4, 8)}
"""For floats of 4 and of 8 bytes, the largest reward whose square does not overflow."""


@dataclasses.dataclass
class Log:
    arms: array.array = dataclasses.field(default_factory=lambda: array.array("q"))
    rewards: array.array = dataclasses.field(default_factory=lambda: array.array("d"))
    decided: array.array = dataclasses.field(default_factory=lambda: array.array("b", [0]))
    """For each length of the log, whether an arm was asked for at it."""
    pending: collections.Counter[int] = dataclasses.field(default_factory=collections.Counter)
    asked: int = 0
    left_design: int | None = None
    """The length of the log when the pulls stopped following the policy's own draws."""

    def __len__(self) -> int:
        return len(self.arms)

    def note_ask(self, chosen: list[int], masked: bool) -> None:
        self.asked += len(chosen)
        self.pending.update(chosen)
        if masked:
            self._leave_design()

    def note_rewards(self, arms: list[int], rewards: list[float], answers: bool = True) -> None:
        """Log some rewards. If they are `answers` to asks, the matching pending asks are closed."""
        for arm, reward in zip(arms, rewards, strict=True):
            if not answers or arm not in self.pending:
                self._leave_design()
            elif (waiting := self.pending.pop(arm)) > 1:
                self.pending[arm] = waiting - 1
            self.arms.append(arm)
            self.rewards.append(reward)
            self.decided.append(False)

    def renumbered(self, numbers: np.ndarray) -> "Log":
        """The log for a changed arm set, where it all counts as earlier data.

        `numbers` has each old arm's new number.
        """
        return Log(
            arms=array.array("q", numbers[np.array(self.arms, int)].tolist()),
            rewards=self.rewards,
            decided=array.array("b", bytes(len(self) + 1)),
            pending=collections.Counter(numbers[np.array(list(self.pending.elements()), int)].tolist()),
            asked=self.asked,
            left_design=0 if len(self) or self.pending else None,
        )

    def _leave_design(self) -> None:
        if self.left_design is None:
            self.left_design = len(self)


def checked_rewards(arm: Any, reward: Any, known: ArmSet, family: Family) -> tuple[list[int], list[float]]:
    """The arguments of `Live.tell`, as lists."""
    arms, rewards, k = _listed("arm", arm), _listed("reward", reward), len(known)
    if len(arms) != len(rewards):
        raise ValueError(f"There are {len(arms)} arms and {len(rewards)} rewards; give one for each.")
    largest = _MAX_REWARD[known.dtype.itemsize]
    for a, r in zip(arms, rewards, strict=True):
        if type(a) is not int or not 0 <= a < k:
            raise ValueError(f"arm {a!r} is unknown; use an integer from 0 to {k - 1}.")
        if not isinstance(r, int | float) or not abs(r) < largest:
            raise ValueError(f"The reward of arm {a} is {r!r}; tell only finite numbers of ordinary size.")
    possible_responses(family, "reward", rewards)
    return arms, rewards


def checked_mask(available: Any, k: int, needed: int) -> np.ndarray:
    mask = _host.array("available", available)
    if mask.shape != (k,) or mask.dtype != bool:
        raise ValueError(f"available must be {k} booleans, one for each arm, not {mask.dtype} {mask.shape}.")
    if mask.sum() < needed:
        raise ValueError(f"available leaves {mask.sum()} arms, too few to choose from; allow more.")
    return mask


def _listed(name: str, value: Any) -> list[Any]:
    return [value] if type(value) in (int, float) else _host.array(name, value).ravel().tolist()
