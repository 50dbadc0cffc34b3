"""The progress bar of sweeps and studies."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lpa_jax.sweeps.devices import is_first_host
from lpa_jax.sweeps.table import Table

_LONG_SECONDS = 2.0
_SECONDS_BETWEEN_LOG_LINES = 10.0


def checked_progress(progress: object) -> bool | None:
    if progress is not None and not isinstance(progress, bool):
        raise ValueError(f"progress must be True, False or None, not {progress!r}.")
    return progress


@contextlib.contextmanager
def progress_bar(name: str, tables: Sequence[Table], shown: bool | None) -> Iterator[Callable[[int], object]]:
    """A function that counts finished lanes. By default, long work shows a bar if someone is watching."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    # A checkout with only the JAX stack sweeps too.
    by_default = is_watched and importlib.util.find_spec("tqdm") is not None
    if not (by_default if shown is None else shown) or not is_first_host():
        yield lambda lanes: None
        return
    from tqdm import tqdm

    with tqdm(
        desc=name,
        total=sum(table.done.size for table in tables),
        initial=sum(np.count_nonzero(table.done) for table in tables),
        unit=" runs",
        delay=_LONG_SECONDS if shown is None else 0,
        leave=not is_watched,
        mininterval=0.1 if is_watched else _SECONDS_BETWEEN_LOG_LINES,
    ) as bar:
        yield bar.update
