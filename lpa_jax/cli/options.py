"""The flags that settle an ambiguous file, shared by every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

_READING = {
    "encoding": (str, "Text encoding, such as cp1251."),
    "delimiter": (str, 'One character, or "tab".'),
    "decimal": (str, 'The decimal mark: "." or ",".'),
    "sheet": (str, "The workbook's sheet."),
    "header_row": (int, "The line of the header, counting from 1."),
    "columns": (str, "Your headers for arm,value or row,column,value."),
    "labels": (str, 'Headers of the label columns of wide tables, or "none".'),
    "ignore": (str, "Labels of columns or rows to leave out of wide tables."),
    "variable": (str, "The array to take from an .npz or .mat file."),
}
_LISTS = ("columns", "labels", "ignore")


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's `reading` parameter, the arguments for a `Dialect`, by one flag for each."""

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        flags = {name: value for name in _READING if (value := given.pop(name)) is not None}
        flags |= {name: tuple(flags[name].split(",")) for name in _LISTS if name in flags}
        command(**given, reading=flags)

    parameters = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    for name, (kind, text) in _READING.items():
        annotation = Annotated[kind | None, typer.Option(help=text)]  # type: ignore[valid-type]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    wrapped.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapped


Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Force = Annotated[bool, typer.Option("--force", help="Replace output files that exist.")]
Top = Annotated[int, typer.Option(min=1, help="How many arms to print.")]
