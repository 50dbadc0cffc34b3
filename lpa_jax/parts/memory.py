"""Refuse an array that cannot fit."""

from jax.typing import DTypeLike

from lpa_jax import _checks as check


def require_memory(what: str, elements: int, dtype: DTypeLike, remedy: str) -> None:
    """Raise `ValueError`, before anything is allocated, if so many numbers cannot fit on the device.

    Examples:
        >>> lpa.parts.require_memory("My net", 10**15, "float32", "use fewer points")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: My net needs about 4,000,000 GB of memory, and this device has ... GB; use fewer points.
    """
    check.fits_in_memory(what, elements, dtype, remedy)
