"""`lpa check`."""

import json
import math
from typing import Annotated

from typer import Option

from lpa_jax.cli import runtime
from lpa_jax.cli.output import note, print_table


def check(as_json: Annotated[bool, Option("--json", help="Print the findings as JSON.")] = False) -> None:
    """Compare the devices' results with float64 on the host, and time them."""
    runtime.start_jax()
    import jax

    from lpa_jax.device_check.run import findings, keep_the_host

    keep_the_host()
    device = f"{jax.devices()[0].device_kind}, with JAX {jax.__version__}"
    note(f"Checking {jax.device_count()} × {device}. It takes about a minute.")
    found = list(findings())
    if as_json:
        checks = [
            each._asdict()
            | {"passed": each.passed, "error": each.error if math.isfinite(each.error) else None}
            for each in found
        ]
        print(json.dumps({"device": device, "checks": checks}, indent=2))
    else:
        rows = [
            (
                each.name,
                "ok" if each.passed else "MISMATCH",
                f"{each.error:.1e}",
                f"{each.tolerance:.0e}",
                f"{each.batch:,}",
                f"{each.compile_seconds:.1f} s",
                f"{float(f'{each.per_second:.3g}'):,.0f} {each.unit}",
            )
            for each in found
        ]
        print_table(["work", "result", "error", "allowed", "batch", "compiling", "each second"], rows, 2)
    if wrong := [each.name for each in found if not each.passed]:
        raise ValueError(
            f"This device disagrees with float64 on the host in {', '.join(wrong)}; do not rely on it."
        )
