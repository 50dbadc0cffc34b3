"""What each batch runs: programs with their numbers, of which one may take the results of others."""

import collections
import dataclasses
import functools
import math
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from lpa_jax._fingerprint import digest
from lpa_jax.sweeps import devices
from lpa_jax.sweeps.batches import Program
from lpa_jax.sweeps.effort import Effort
from lpa_jax.sweeps.stage import compile_together


@dataclasses.dataclass(eq=False)
class Launch:
    """A program whose `own` is the pair of the earlier launches' results and a point of the grid."""

    program: Program
    shared: Any = ()
    """A pytree of NumPy arrays, for all lanes."""
    earlier: tuple["Launch", ...] = ()
    grid: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Each seed has a lane for each of its points. Launches that run together have equally many."""
    seconds: float = math.inf
    """The time for one lane in its fastest batch, if the batches are timed."""

    @property
    def points(self) -> int:
        return math.prod(map(len, self.grid.values()))

    def point(self, index: Any) -> dict[str, np.ndarray]:
        """The values at one point of the grid, or at an array of them."""
        places = np.unravel_index(index, tuple(map(len, self.grid.values()))) if self.grid else ()
        return {name: axis[at] for (name, axis), at in zip(self.grid.items(), places, strict=True)}

    def start(self, words: Array, seeds: Array, points: np.ndarray, results: Mapping["Launch", Any]) -> Any:
        """Start a batch. `results` holds those of the earlier launches, on the devices."""
        point = devices.by_lane(self.point(points), len(seeds) // jax.device_count())
        own = tuple(results[each] for each in self.earlier), point
        return self.program.launch(words, seeds, own, devices.to_all(self.shared))

    @functools.cached_property
    def fingerprint(self) -> str | None:
        """Of the programs and the numbers behind its results, or `None` if a program has none."""
        parts: list[Any] = [self.program.fingerprint, *(each.fingerprint for each in self.earlier)]
        if None in parts:
            return None
        return digest(*parts, *(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(self.shared)))

    def cells(self, words: np.ndarray) -> list[str]:
        """The name of each point's results under this key. With no fingerprint, no later run has the same."""
        computed = self.fingerprint or uuid.uuid4().hex
        axes = jax.tree.leaves(self.point(np.arange(self.points)))
        return [
            digest(computed, words.tobytes(), *(x[i].tobytes() for x in axes)) for i in range(self.points)
        ]


def with_earlier(wanted: Iterable[Launch]) -> list[Launch]:
    """These launches and those that they need, in an order in which they can run."""
    ordered: dict[Launch, None] = {}
    for launch in wanted:
        ordered |= dict.fromkeys([*with_earlier(launch.earlier), launch])
    return list(ordered)


def with_finished(launches: list[Launch]) -> Iterator[tuple[Launch, set[Launch]]]:
    """Each launch, with those up to it whose results no launch after it needs."""
    uses = collections.Counter(each for launch in launches for each in launch.earlier)
    for launch in launches:
        uses.subtract(launch.earlier)
        yield launch, {each for each in (launch, *launch.earlier) if not uses[each]}


def compile_for(launches: list[Launch], efforts: Mapping[Program, Effort], width: int) -> int:
    """Compile the launches for this width, and give the most bytes that a batch then holds on a device."""
    programs = dict.fromkeys(launch.program for launch in launches)
    compile_together(stage for each in programs for stage in each.stages(width, efforts[each].options))
    memory, held, peak = {each: each.memory(width) for each in programs}, 0, 0
    for launch, finished in with_finished(launches):
        held += memory[launch.program].results
        peak = max(peak, held + memory[launch.program].scratch)
        held -= sum(memory[each.program].results for each in finished)
    # One launch's results wait for the host while the next one runs.
    return peak + max(memory[each.program].results for each, done in with_finished(launches) if each in done)


def efforts_for(launches: Iterable[Launch], effort: Effort) -> dict[Program, Effort]:
    """The effort for each program of these launches, by how often a lane runs it."""
    counts = collections.Counter(launch.program for launch in with_earlier(launches))
    return {program: effort._replace(launches=count) for program, count in counts.items()}
