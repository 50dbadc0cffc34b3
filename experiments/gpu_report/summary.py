"""The report's rows as text: a line for each as it comes, and tables at the end."""

import itertools
import math

_STANDARD_ERRORS, _RELATIVE_SLACK = 5, 2e-3
"""Two programs' mean results may differ by this many standard errors, and by this share."""


def line(row):
    if "failure" in row:
        return f"{_title(row)}: FAILED, {row['failure']}"
    if "skipped" in row:
        return f"{_title(row)}: skipped, {row['skipped']}"
    if row["kind"] == "setting":
        commit = row["commit"] or "unknown"
        sizes = "small" if row["platform"] == "cpu" else "full"
        return f"{row['device']}, {row['cores']} cores, {sizes} sizes; {row['software']}; commit {commit}"
    if row["kind"] == "check":
        return f"{_title(row)}: error {row['error']:.1e}"
    return f"{_title(row)}: {_time(row['seconds'])}"


def faults(rows):
    """What makes the report fail: a piece that broke, a wrong number, or a peer that did other work."""
    found = [line(row) for row in rows if "failure" in row]
    for row in _of_kind(rows, "check"):
        if not row["error"] <= row["tolerance"]:
            found.append(f"{line(row)}, and {row['tolerance']:.0e} is allowed")
    found += [
        f"{_title(row)}: a result is not finite" for row in rows if not math.isfinite(row.get("mean", 0))
    ]
    for first, *others in _groups(_of_kind(rows, "work"), "name", "width"):
        for row in others:
            allowed = _STANDARD_ERRORS * math.hypot(first["standard_error"], row["standard_error"])
            if abs(row["mean"] - first["mean"]) > allowed + _RELATIVE_SLACK * abs(first["mean"]):
                means = f"its mean is {row['mean']:.4g}, and {first['by']} has {first['mean']:.4g}"
                found.append(f"{_title(row)}: {means}")
    return found


def markdown(rows):
    (setting,) = _of_kind(rows, "setting")
    sections = {
        "Rates": _rates(rows),
        "Checks": _checks(rows),
        "Work": _work(rows),
        "Choices": _choices(rows),
        "The command": "\n".join(
            f"{line(row)}\n\n```\n{row['output']}```" for row in _of_kind(rows, "command")
        ),
        "Targets for an H100": _targets(rows) if setting["platform"] == "gpu" else "",
        "Skipped": "\n".join(f"- {line(row)}" for row in rows if "skipped" in row),
        "Faults": "\n".join(f"- {fault}" for fault in faults(rows)),
    }
    filled = [f"\n## {name}\n\n{text}\n" for name, text in sections.items() if text]
    return "".join([line(setting), "\n", *filled])


def _rates(rows):
    names = {"bytes": "Copy, in GB/s read and written", "operations": "Matrix product, in float32 GFLOP/s"}
    return _table(
        ["Rate", "Measured"], [(names[unit], f"{rate / 1e9:,.0f}") for unit, rate in _card(rows).items()]
    )


def _checks(rows):
    cells = [
        (row["name"], f"{row['error']:.1e}", f"{row['tolerance']:.0e}") for row in _of_kind(rows, "check")
    ]
    return _table(["Work", "Error", "Allowed"], cells)


def _work(rows):
    card, cells = _card(rows), []
    by_width = sorted(_of_kind(rows, "work"), key=lambda row: row["width"])
    for row in itertools.chain(*_groups(by_width, "name")):
        has_floor = len(card) == 2 and "operations" in row
        floor = max(row[name] / rate for name, rate in card.items()) if has_floor else None
        cells.append(
            (
                row["name"],
                row["by"],
                f"{row['width']:,}",
                _time(row["compile_seconds"]),
                f"{_time(_each(row))} a {row['unit']}",
                f"{row['width'] / row['seconds']:,.0f}",
                f"{row['seconds'] / row['width'] / floor:,.1f}" if floor else "",
                f"{row['mean']:.4g} ± {row['standard_error']:.3g}",
            )
        )
    return _table(["Work", "By", "Width", "Compiling", "Time", "Seeds a second", "× floor", "Result"], cells)


def _choices(rows):
    cells = []
    for sides in _groups(_of_kind(rows, "choice"), "name", "case"):
        times = "; ".join(f"{row['side']} {_time(row['seconds'])}" for row in sides)
        fastest = min(row["seconds"] for row in sides)
        taken = [f"{row['side']}: {row['seconds'] / fastest:.2f}" for row in sides if row["taken"]]
        cells.append((sides[0]["name"], sides[0]["case"], times, "".join(taken)))
    return _table(["Choice", "Case", "Times", "A GPU's side, over the fastest"], cells)


def _targets(rows):
    """Each side of a ratio counts its best width, and plain JAX its best form."""
    work = _of_kind(rows, "work")

    def best(name, by, width=None):
        chosen = [row for row in work if row["name"] == name and width in (None, row["width"])]
        return min((_each(row) for row in chosen if by in (row["by"], _peer_of(row))), default=math.nan)

    million = [row["seconds"] for row in work if row["by"] == "lpa_jax, sweep"]
    targets = [
        ("The README's million seeds, in seconds", min(million, default=math.nan), 1),
        ("A round of OFUL for each seed, in ns", 1e9 * best("oful", "lpa_jax"), 20),
    ]
    for name, (peer, most) in itertools.product(("trial", "oful"), [("plain JAX", 1), ("numba.cuda", 3)]):
        targets.append((f"{name}: time over that of {peer}", best(name, "lpa_jax") / best(name, peer), most))
    designs = best("B design", "lpa_jax", 1024) / best("B design", "lpa_jax, one CPU core", 1024)
    targets.append(("1,024 B designs: time over that of one CPU core", designs, 0.1))
    return _table(["Target", "Measured", "At most", ""], [_judged(*target) for target in targets])


def _judged(name, figure, most):
    if math.isnan(figure):
        return name, "", f"{most:g}", "not measured"
    return name, f"{figure:.3g}", f"{most:g}", "met" if figure <= most else "MISSED"


def _peer_of(row):
    """A peer's name without its form."""
    return None if row["by"].startswith("lpa_jax") else row["by"].partition(",")[0]


def _each(row):
    """The seconds for one sample, design or round of one seed."""
    return row["seconds"] / (row["width"] * row["amount"])


def _card(rows):
    """The bytes and the operations in a second."""
    return {row["unit"]: row["amount"] / row["seconds"] for row in _of_kind(rows, "rate")}


def _of_kind(rows, kind):
    return [row for row in rows if row.get("kind") == kind and not row.keys() & {"failure", "skipped"}]


def _groups(rows, *fields):
    groups = {}
    for row in rows:
        groups.setdefault(tuple(row[field] for field in fields), []).append(row)
    return groups.values()


def _title(row):
    parts = [row.get("name", row["piece"]), *(row[field] for field in ("by", "case", "side") if field in row)]
    return ", ".join([*parts, f"width {row['width']:,}"] if "width" in row else parts)


def _time(seconds):
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def _table(header, cells):
    lines = [header, ["---"] * len(header), *cells]
    return "\n".join(f"| {' | '.join(each)} |" for each in lines) if cells else ""
