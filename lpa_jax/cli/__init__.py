"""The `lpa` command. JAX is imported only once a command needs it."""

import os
import sys
import threading

import typer

from lpa_jax.cli.check import check
from lpa_jax.cli.design import design
from lpa_jax.cli.estimate import estimate
from lpa_jax.cli.next import next_batch
from lpa_jax.cli.output import in_terms_of_flags
from lpa_jax.cli.signals import end_on_signals
from lpa_jax.cli.studies import list_studies, report, run

_app = typer.Typer(
    help="Low-rank matrix estimation, experimental design and low-rank bandits.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_app.command()(run)
_app.command("list")(list_studies)
_app.command()(report)
_app.command()(design)
_app.command()(estimate)
_app.command("next")(next_batch)
_app.command()(check)


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status. `LPA_TRACEBACK=1` shows where an error arose."""
    is_process, arguments = arguments is None, sys.argv[1:] if arguments is None else arguments
    exit_message = "lpa: interrupted." + " The same command goes on from here." * (arguments[:1] == ["run"])
    if is_process and threading.current_thread() is threading.main_thread():
        end_on_signals(exit_message)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A label outside the console's encoding must not cause an error.
            stream.reconfigure(errors="replace")
    try:
        status = _app(arguments or ["--help"], prog_name="lpa", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        if os.environ.get("LPA_TRACEBACK"):
            raise
        print(f"lpa: {_message(error)}", file=sys.stderr)
        return getattr(error, "exit_code", 1)
    if status == 130:
        print(exit_message, file=sys.stderr)
    return status


def _message(error: Exception) -> str:
    if hasattr(error, "format_message"):
        text = f"{error.format_message()} See --help."
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    elif isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        text = "The problem does not fit in memory; make it smaller."
    elif isinstance(error, ValueError):
        text = in_terms_of_flags(str(error))
    else:
        text = f"{type(error).__name__}: {str(error)[:300]} (LPA_TRACEBACK=1 shows where)"
    return " ".join(text.split())
