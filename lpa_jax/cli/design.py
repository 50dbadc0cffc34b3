"""`lpa design`: which measurements to take."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from lpa_jax.cli import runtime
from lpa_jax.cli.options import (
    ArmFlags,
    Force,
    Hermitian,
    Json,
    Overlap,
    Standardise,
    Subspace,
    Top,
    reads_files,
)
from lpa_jax.cli.output import note, note_unused, number, print_table
from lpa_jax.cli.saving import Output, checked_output
from lpa_jax.cli.sizes import refuse_oversized

if TYPE_CHECKING:
    import numpy as np

    from lpa_jax.io import LabelledArms
    from lpa_jax.io.listing import Listing

_TOP = 40


@reads_files
def design(
    arms: Annotated[
        list[Path],
        Argument(help="A (K, d1, d2) array file, two feature tables, or one table with --columns."),
    ],
    budget: Annotated[
        float | None, Option(help="The number of measurements, or with --cost their total cost.")
    ] = None,
    criterion: Annotated[str, Option(help="B, E, A, D, G or XY.")] = "B",
    targets: Annotated[
        Path | None, Option(help="For G and XY: an array file of the matrices to predict.")
    ] = None,
    tol: Annotated[float, Option(help="The certified gap at which to stop.")] = 1e-4,
    taken: Annotated[
        list[Path] | None, Option(help="Measurements already made, once for each file; needs --budget.")
    ] = None,
    cost: Annotated[Path | None, Option(help="A table with each arm's cost; needs --budget.")] = None,
    out: Annotated[Path | None, Option(help="Write the plan here, as a CSV to fill in.")] = None,
    standardise: Standardise = False,
    subspace: Subspace = False,
    hermitian: Hermitian = False,
    top: Top = None,
    as_json: Json = False,
    force: Force = False,
    overlap: Overlap = None,
    reading: Any = None,
) -> None:
    """Choose which arms to measure, and how often."""
    taken = taken or []
    plan_file = checked_output(out, "--out", force, [*arms, *taken, cost, targets])
    if budget is None and (taken or cost):
        raise ValueError("--taken and --cost need a --budget.")
    criterion, marks = criterion.upper(), ArmFlags(standardise, subspace, hermitian)
    if targets and criterion not in ("G", "XY"):
        raise ValueError("--targets needs --criterion G or XY.")
    if targets and standardise:
        raise ValueError("--targets are in the features as given, which --standardise changes; keep one.")
    runtime.use_one_blas_thread()
    refuse_oversized([*arms, *taken, cost, targets], reading)
    runtime.start_jax_on_the_cpu()
    import jax
    import numpy as np

    from lpa_jax.cli import planning
    from lpa_jax.design.posing import as_targets, oriented, uniform_value
    from lpa_jax.io.dialect import Dialect
    from lpa_jax.io.tables import read_listing
    from lpa_jax.io.usage import honouring

    with jax.enable_x64():
        with honouring(dialect := Dialect(**reading), note):
            task = planning.read_task(arms, dialect, marks, budget, taken, overlap, cost, targets)
        read, found, plan, notes = planning.solved(task, criterion, tol)
        checked_targets = as_targets(read.arms, criterion, task.targets)
        uniform = uniform_value(read.arms, criterion, budget or 1.0, task.taken, task.prices, checked_targets)
        gain = float(oriented(criterion, uniform / found.value))
        weights = np.asarray(found.weights)
    result = {"weights": weights.tolist(), "value": float(found.value), "gap": float(found.gap), "gain": gain}
    result |= {"converged": bool(found.converged), "optimal_overall": bool(found.optimal_overall)}
    counts = None if plan is None else np.asarray(plan.counts)
    if plan is not None and counts is not None:
        result |= {"counts": counts.tolist(), "efficiency": float(plan.efficiency)}
    amounts = weights if counts is None else counts
    order = planning.listed(found, plan)
    if plan_file is not None:
        named_by = arms if len(arms) == 1 and len(read.labels) == 2 else taken if dialect.columns else []
        _write_plan(
            plan_file, read, read_listing(named_by[0], dialect) if named_by else None, np.sort(order), amounts
        )
    note(*notes)
    note_unused("--top", bool(top) and as_json, "with --json")
    note_unused("--force", force and not out, "without --out")
    note_unused("--overlap", bool(overlap) and not taken, "without --taken")
    if not found.converged:
        note(f"The design stopped at a gap of {found.gap:.1e}, short of --tol.")
    if as_json:
        print(json.dumps(result))
    else:
        _show(read, order, amounts, result, criterion, top or _TOP)
        print(
            f"Fill in the value column of {out}, then run lpa estimate on it, with the same "
            f"{' and '.join(['--arms', *marks.flags])}."
            if out
            else "--out PLAN.csv saves it."
        )


def _write_plan(
    file: Output, arms: "LabelledArms", listing: "Listing | None", chosen: "np.ndarray", amounts: "np.ndarray"
) -> None:
    """Write one line for each measurement or, without a budget, for each arm with its weight."""
    from lpa_jax.cli.inputs import sheet_lines

    if amounts.dtype.kind == "i":
        headers, lines = sheet_lines(listing, arms, chosen.repeat(amounts[chosen]))
        return file.write_csv(headers, [[*line, ""] for line in lines])
    (*headers, value), lines = sheet_lines(listing, arms, chosen)
    weighted = [[*line, float(amounts[k]), ""] for line, k in zip(lines, chosen, strict=True)]
    file.write_csv([*headers, "weight", value], weighted)


def _show(
    arms: "LabelledArms",
    order: "np.ndarray",
    amounts: "np.ndarray",
    result: dict[str, Any],
    criterion: str,
    top: int,
) -> None:
    rows = [(*arms.name(k), number(amounts[k])) for k in order[:top]]
    print_table([*arms.headers, "count" if "counts" in result else "weight"], rows, len(arms.headers))
    if len(order) > top:
        print(f"… and {len(order) - top:,} more arms; --top shows more.")
    k, d1, d2 = arms.arms.shape
    print(f"\n{criterion}-optimal design on {len(order):,} of {k:,} arms, for a {d1}×{d2} matrix.")
    scope = " It is optimal among product designs." * (result["converged"] and not result["optimal_overall"])
    print(f"Value {number(result['value'])}, certified gap {result['gap']:.1e}.{scope}")
    print(f"Gain over uniform sampling: {result['gain']:.2f}×.")
    if "counts" in result:
        print(f"{amounts.sum():,} measurements, with an efficiency of at least {result['efficiency']:.3f}.")
