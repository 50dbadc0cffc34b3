"""The flags that several commands share, among them those that say how to read an ambiguous file."""

import csv
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

_READING = {
    "encoding": (str, "Text encoding, such as cp1251."),
    "delimiter": (str, 'One character, or "tab".'),
    "decimal": (str, 'The decimal mark: "." or ",".'),
    "sheet": (str, "The workbook's sheet."),
    "header_row": (int, "The line of the header, counting from 1; 0 if there is none."),
    "columns": (str, "Your headers for arm,value or row,column,value. Join factors with +."),
    "labels": (str, 'Headers of the label columns of wide tables, "first" or "none".'),
    "ignore": (str, "Labels of columns or rows to leave out."),
    "variable": (str, "The array to take from an .npz or .mat file."),
    "keep": (str, "Labels of columns or rows that are data, though they look like totals."),
    "blank": (str, "Texts that stand for a missing value, as in nd,failed."),
    "trials": (str, "For clicks and counts: the header of the trials or the exposure behind each value."),
    "skip_unlabelled": (bool, "Leave out lines with a blank label, such as controls."),
}
_LISTS = ("columns", "labels", "ignore", "keep", "blank")


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's `reading` parameter, the arguments for a `Dialect`, by one flag for each."""

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        flags = {name: value for name in _READING if (value := given.pop(name)) is not None}
        flags |= {name: tuple(next(csv.reader([flags[name]]))) for name in _LISTS if name in flags}
        command(**given, reading=flags)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    for name, (kind, text) in _READING.items():
        annotation = Annotated[kind | None, typer.Option(f"--{name.replace('_', '-')}", help=text)]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped


class ArmFlags(NamedTuple):
    """The flags that say how to interpret the files of the arms."""

    standardise: bool
    subspace: bool
    hermitian: bool

    @property
    def flags(self) -> list[str]:
        return [f"--{name}" for name, given in self._asdict().items() if given]


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Force = Annotated[
    bool, typer.Option("--force", help="Replace output files that are still as lpa wrote them.")
]
Overlap = Annotated[
    str | None,
    typer.Option(help="same or separate: what equal lines of two sheets are, where they may be chance."),
]
Top = Annotated[int | None, typer.Option(min=1, help="How many arms to print.")]
Lowest = Annotated[bool, typer.Option("--lowest", help="The best arms are those with the lowest values.")]
Seed = Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="For the random choices; by default 0.")]
FAMILIES = "gaussian, bernoulli for clicks, or poisson for counts."


def checked_family(name: str) -> str:
    if name.lower() not in ("gaussian", "bernoulli", "poisson"):
        raise ValueError(f"--family must be gaussian, bernoulli or poisson, not {name!r}.")
    return name.lower()


Subspace = Annotated[bool, typer.Option("--subspace", help="The matrix is known to lie in the arms' span.")]
Hermitian = Annotated[
    bool, typer.Option("--hermitian", help="The arms and the matrix are complex Hermitian.")
]
Standardise = Annotated[
    bool,
    typer.Option(
        "--standardise",
        "--standardize",
        help=(
            "For raw descriptors: centre and scale them, add a constant, and cut them to what can be spanned."
        ),
    ),
]
