"""How many lanes a batch gets on each device, and what happens if the device runs out of memory.

A program must have its width before it can be compiled, so the first width comes from its jaxpr. The
compiler's own count of the memory then corrects that. Every host takes the same decisions.
"""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from lpa_jax import _checks as check
from lpa_jax import _compiler
from lpa_jax.sweeps.devices import largest_of_hosts

_CPU_MEMORY = 2**26
"""The bytes that a batch on a CPU device aims at. Larger batches only fall out of the cache."""
_WORTH_WIDENING = {True: 1024, False: 8}
"""The number of batches above which a wider batch repays a second compilation, by whether it is on a CPU."""
FILLING_LANES = 4096
"""A batch of fewer lanes would leave an accelerator idle, and take as long."""
CPU_ROUND_LANES = 16
"""The lanes that fill a CPU core with a policy's rounds. With more, their states fall out of the cache."""
_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|out of memory", re.IGNORECASE)


class Budget(NamedTuple):
    """The bytes that a batch may use on one device."""

    aim: int
    limit: int
    """A compiled batch that needs more is compiled again, narrower."""


class OutOfMemory(MemoryError):
    """A device of some host could not hold a batch. It is raised on all hosts."""


def budget(memory: int | None = None) -> Budget:
    """The budget for the user's `memory`, or else the default for the device."""
    if memory is not None:
        return Budget(memory, memory)
    half = check.device_memory() // 2
    if not _compiler.on_cpu():
        return Budget(half, half)
    share = half // jax.local_device_count()
    return Budget(min(_CPU_MEMORY, share), min(4 * _CPU_MEMORY, share))


def even_width(lanes: int, widest: int, devices: int) -> int:
    """The width, at most `widest`, that covers `lanes` in the fewest batches with the least padding."""
    batches = -(-lanes // (widest * devices))
    return -(-lanes // (batches * devices))


def least_of_hosts(width: int) -> int:
    return -int(largest_of_hosts(-min(width, 2**30)))


def compiled_width(
    lanes: int, width: int, ceiling: int, compile_for: Callable[[int], int], allowed: Budget
) -> int:
    """Compile for `width`, and give the width in which to run `lanes`, which is then compiled too.

    That is less if the program needs too much memory. It is more, up to `ceiling`, if the memory has room for
    far wider batches and there are many to run.
    """
    width, room = within_budget(width, compile_for, allowed)
    room, batches = least_of_hosts(min(room, ceiling)), lanes / (width * jax.device_count())
    if room >= 2 * width and batches > _WORTH_WIDENING[_compiler.on_cpu()]:
        width, _ = within_budget(even_width(lanes, room, jax.device_count()), compile_for, allowed)
    return width


def within_budget(width: int, compile_for: Callable[[int], int], allowed: Budget) -> tuple[int, int]:
    """The width to run, at most `width`, and the widest that its measured memory leaves room for.

    `compile_for(width)` compiles a batch, and gives the bytes that it needs on one device.
    """
    narrowed = False
    while True:
        try:
            with memory_watched():  # A TPU's compiler refuses a program that cannot fit.
                needed = max(1, compile_for(width))
        except OutOfMemory as error:
            width = halved(width, error)
            continue
        room = max(1, width * allowed.aim // needed)
        if width == 1 or not largest_of_hosts(needed > allowed.limit):
            return width, max(width, least_of_hosts(room))
        # Some memory does not shrink with the batch. If one correction was too small for that reason, each
        # later one at least halves the width.
        width, narrowed = least_of_hosts(max(1, min(room * 9 // 10, width // (1 + narrowed)))), True


@contextlib.contextmanager
def memory_watched() -> Iterator[None]:
    """Raise `OutOfMemory` on every host if the block runs out on any. It must hold no collective."""
    failure = None
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError, ValueError) as error:
        if not isinstance(error, MemoryError) and not _EXHAUSTED.search(str(error)):
            raise
        failure = str(error)  # The error itself would keep the failed batch's arrays alive.
    if largest_of_hosts(failure is not None):
        raise OutOfMemory(failure or "Another host ran out of memory.")


def halved(width: int, error: OutOfMemory) -> int:
    if width == 1:
        raise ValueError("One seed does not fit in the device's memory; make the problem smaller.") from error
    logging.getLogger("lpa_jax").warning(
        "%d seeds did not fit in a device's memory; going on with %d at a time.", width, width // 2
    )
    return width // 2
