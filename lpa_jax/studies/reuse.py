"""The scores that earlier parts of a collection have computed. A later part often repeats a curve."""

from collections.abc import Hashable

import numpy as np

from lpa_jax.studies.schedule import Launch
from lpa_jax.studies.trials import Scores

_MAX_BYTES = 2**26


class KnownScores:
    """Scores on the host, by the batch and the launch that gave them. Once full, it takes no more."""

    def __init__(self) -> None:
        self._scores: dict[Hashable, Scores] = {}
        self._bytes = 0

    def of(self, batch: Hashable, launches: list[Launch]) -> dict[Launch, Scores]:
        found = {launch: self._scores.get((batch, _inputs(launch))) for launch in launches if launch.cells}
        return {launch: scores for launch, scores in found.items() if scores is not None}

    def keep(self, batch: Hashable, launch: Launch, scores: Scores) -> None:
        if self._bytes < _MAX_BYTES:
            self._scores[batch, _inputs(launch)] = scores
            self._bytes += sum(np.asarray(part).nbytes for part in scores)


def _inputs(launch: Launch) -> Hashable:
    """Everything but the seeds that a launch's result depends on."""
    return launch.stage, launch.given, tuple(map(_inputs, launch.earlier))


def still_needed(launches: list[Launch], known: dict[Launch, Scores]) -> list[Launch]:
    """The launches whose scores are not known, and those that they need, in their order."""
    needed = {launch for launch in launches if launch.cells and launch not in known}
    for launch in reversed(launches):
        if launch in needed:
            needed.update(launch.earlier)
    return [launch for launch in launches if launch in needed]
