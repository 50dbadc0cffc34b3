"""The files of `--out` and `--plot`, and the proof that one may be replaced.

Nothing in a table shows who wrote it. So beside each output stands a hidden receipt with the digest of its
bytes, and `--force` replaces only a file that still matches its receipt.
"""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lpa_jax._files import atomic, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = {"--out": (".csv",), "--plot": (".png", ".pdf", ".svg")}


@dataclasses.dataclass(frozen=True)
class Output:
    """A file that the command was asked to write."""

    path: Path
    flag: str
    force: bool

    def write_csv(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        from lpa_jax.io.writing import csv_text

        with self._replacing() as temporary:
            # The byte-order mark tells Excel the encoding.
            temporary.write_text(csv_text(header, rows), "utf-8-sig", newline="")

    def write_figure(self, figure: "Figure") -> None:
        from lpa_jax import plots

        with self._replacing() as temporary:
            plots.save(figure, temporary)

    def check_replaceable(self) -> None:
        if not self.path.exists():
            return
        if not self._holds_nothing_of_the_users():
            raise ValueError(
                f"{self.path} is not as lpa wrote it and may hold your work, so not even --force replaces "
                f"it; choose another {self.flag}, or delete it."
            )
        if not self.force:
            raise ValueError(f"{self.path} exists; choose another {self.flag}, or replace it with --force.")

    def _holds_nothing_of_the_users(self) -> bool:
        is_empty = self.path.stat().st_size == 0
        return is_empty or (
            self._receipt.is_file() and self._receipt.read_bytes() == _digest(self.path).encode()
        )

    @property
    def _receipt(self) -> Path:
        target = self.path.resolve()
        return target.with_name(f".{target.name}.lpa")

    @contextlib.contextmanager
    def _replacing(self) -> Iterator[Path]:
        with atomic(self.path) as temporary:
            yield temporary
            digest = _digest(temporary)
            self.check_replaceable()  # The file may have been filled in while the command was at work.
        write_text(self._receipt, digest)


def checked_output(path: Path | None, flag: str, force: bool, inputs: Iterable[Path | None]) -> Output | None:
    """Refuse an output before any work is done. Not even `force` replaces an input."""
    if path is None:
        return None
    if path.suffix.lower() not in _SUFFIXES[flag] or (path.exists() and not path.is_file()):
        raise ValueError(f"{flag} must name a file that ends in {' or '.join(_SUFFIXES[flag])}, not {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist; make it, or choose another {flag}.")
    if path.exists() and any(
        given is not None and given.exists() and path.samefile(given) for given in inputs
    ):
        raise ValueError(f"{path} is an input, so not even --force replaces it; choose another {flag}.")
    output = Output(path, flag, force)
    output.check_replaceable()
    return output


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
