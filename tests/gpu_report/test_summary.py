"""The arithmetic of the report's tables, on made-up rows."""

import math

import pytest

SETTING = {"kind": "setting", "device": "a card", "platform": "gpu", "cores": 2, "software": "", "commit": ""}
RATES = [
    {"kind": "rate", "name": "copy", "unit": "bytes", "amount": 6e12, "seconds": 2},
    {"kind": "rate", "name": "float32", "unit": "operations", "amount": 5e13, "seconds": 1},
]


def work(name, by, width, seconds, **more):
    counts = {"amount": 1000, "unit": "round", "operations": 1.5e7, "bytes": 5.4e7}
    labels = {"piece": name, "kind": "work", "name": name, "by": by, "width": width}
    return (
        labels | counts | {"seconds": seconds, "compile_seconds": 1, "mean": 9, "standard_error": 0.1} | more
    )


def test_the_floors_and_the_targets_follow_from_the_rows():
    from summary import markdown

    rows = [
        work("oful", "lpa_jax", 10, 0.036),
        work("oful", "lpa_jax", 1000, 0.036),
        work("oful", "plain JAX, one form", 1000, 0.144),
        work("oful", "plain JAX, another", 1000, 0.072),
        work("oful", "numba.cuda", 1000, 0.0009, bytes=0),
        work("trial", "lpa_jax, sweep", 10**6, 0.25),
        work("B design", "lpa_jax", 1024, 0.1),
        work("B design", "lpa_jax, one CPU core", 1024, 2),
    ]
    text = markdown([SETTING, *RATES, *rows])
    for expected in [
        "| oful | lpa_jax | 1,000 | 1 s | 36 ns a round | 27,778 | 2.0 |",
        "| oful | numba.cuda | 1,000 | 1 s | 0.9 ns a round | 1,111,111 | 3.0 |",
        "| The README's million seeds, in seconds | 0.25 | 1 | met |",
        "| A round of OFUL for each seed, in ns | 36 | 20 | MISSED |",
        "| oful: time over that of plain JAX | 0.5 | 1 | met |",
        "| oful: time over that of numba.cuda | 40 | 3 | MISSED |",
        "| 1,024 B designs: time over that of one CPU core | 0.05 | 0.1 | met |",
        "| trial: time over that of plain JAX |  | 1 | not measured |",
    ]:
        assert expected in text
    assert "Faults" not in text
    assert "Target" not in markdown([SETTING | {"platform": "cpu"}, *RATES, *rows])


def test_a_choice_is_set_against_its_fastest_side():
    from summary import markdown

    case = {"kind": "choice", "name": "svd", "case": "8 of 3×3"}
    sides = [("plain", 0.003, True), ("library", 0.002, False)]
    rows = [case | dict(zip(("side", "seconds", "taken"), side, strict=True)) for side in sides]
    assert "| svd | 8 of 3×3 | plain 3 ms; library 2 ms | plain: 1.50 |" in markdown([SETTING, *rows])


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        (work("oful", "plain JAX", 10, 1, mean=10), "its mean is 10, and lpa_jax has 9"),
        (work("oful", "plain JAX", 10, 1, mean=math.nan), "not finite"),
        (
            {"piece": "check", "kind": "check", "name": "fit", "error": 0.1, "tolerance": 0.01},
            "1e-02 is allowed",
        ),
        (
            {"piece": "check", "kind": "check", "name": "fit", "error": math.nan, "tolerance": 0.01},
            "error nan",
        ),
        ({"piece": "fit", "failure": "it died"}, "fit: FAILED, it died"),
    ],
)
def test_a_fault_is_named(row, fault):
    from summary import faults, markdown

    rows = [SETTING, work("oful", "lpa_jax", 10, 1), row]
    (found,) = faults(rows)
    assert fault in found
    assert found in markdown(rows)
