"""The test problem and the reporting that `check_policy` and `check_estimator` share."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from lpa_jax.arms.sets import ArmSet, bilinear


class Broken(AssertionError):
    """A failure that a check found, as opposed to an exception from the user's code."""


@contextlib.contextmanager
def trying(situation: str) -> Iterator[None]:
    """Whatever goes wrong inside is reported with the situation. float64 is on, so that a promotion shows."""
    try:
        with jax.enable_x64(True):
            yield
    except Broken as finding:
        raise AssertionError(f"{situation}: {finding}") from None
    except Exception as error:  # The user's code may raise anything.
        first_line = str(error).strip().partition("\n")[0]
        raise AssertionError(f"{situation}: it raised {type(error).__name__}: {first_line}") from error


def require(condition: Any, finding: str) -> None:
    if not condition:
        raise Broken(finding)


def require_close(ours: Any, theirs: Any, finding: str, slack: float = 0) -> None:
    """Require that two results in float64 agree to five digits, since solvers leave about six."""
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    difference = np.abs(ours - theirs).max()
    require(difference <= slack + 1e-5 * np.abs(theirs).max(), f"{finding} (by {difference:.2g})")


def problem(shape: tuple[int, ...], dtype: str) -> tuple[ArmSet, np.ndarray]:
    """Well-conditioned bilinear arms, no two of them alike, and a Θ* of rank 2 and unit norm."""
    rng, (d1, d2) = np.random.default_rng(0), shape
    x, z = (np.resize(np.eye(d), (2 * d, d)) + 0.2 * rng.normal(size=(2 * d, d)) for d in (d1, d2))
    theta = rng.normal(size=(d1, 2)) @ rng.normal(size=(2, d2))
    return bilinear(x.astype(dtype), z.astype(dtype)), (theta / np.linalg.norm(theta)).astype(dtype)
