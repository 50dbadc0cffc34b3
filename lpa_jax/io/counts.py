"""Whether a file's values can be clicks or counts, out of the trials that it gives."""

import dataclasses
from typing import Any

import numpy as np

from lpa_jax.io import layout, usage
from lpa_jax.io.dialect import AmbiguousFile, FamilyDialect
from lpa_jax.io.listing import Listing


def family_of(listing: Listing, dialect: FamilyDialect) -> str:
    return dialect.family or ("gaussian" if listing.trials is None else "bernoulli")


def checked_counts(listing: Listing, dialect: FamilyDialect) -> Listing:
    """Refuse values that the family cannot give. A line with no trials becomes blank."""
    usage.used("trials")
    family, values = family_of(listing, dialect), listing.values
    if family == "gaussian":
        if listing.trials is None:
            return listing
        readings = {
            "For clicks, add": {"family": "bernoulli"},
            "For events in an exposure, add": {"family": "poisson"},
        }
        raise AmbiguousFile(f"{listing.name} holds counts out of trials.", readings)

    trials = np.ones(len(values)) if listing.trials is None else listing.trials
    fits = (values <= trials) & (trials % 1 == 0) if family == "bernoulli" else (trials > 0) | (values == 0)
    possible = np.isnan(values) | (fits & (values >= 0) & (values % 1 == 0) & (trials >= 0))
    if not possible.all():
        raise _refusal(listing, dialect, int(possible.argmin()))
    return dataclasses.replace(listing, values=np.where(trials == 0, np.nan, values))


def _refusal(listing: Listing, dialect: FamilyDialect, at: int) -> ValueError:
    family, value = family_of(listing, dialect), listing.values[at]
    cause = f"{listing.name}, {listing.place(at)}: --family {family} cannot give {value:g}"
    readings: dict[str, dict[str, Any]] = {}
    if listing.trials is not None:
        if np.isnan(listing.trials[at]):
            return ValueError(f"{listing.name}, {listing.place(at)}: the trials are blank; fill them in.")
        if dialect.family is None:
            readings = {"For events in an exposure, add": {"family": "poisson"}}
        cause += f" in {listing.trials[at]:g} trials; mend it."
    elif family == "bernoulli":
        headers = list(filter(layout.names_trials, listing.unused)) or [
            header for header in listing.unused if not layout.names_a_factor(header)
        ]
        readings = {f"For successes out of {header!r}, add": {"trials": header} for header in headers[:4]}
        cause += ", unless --trials names a column of trials."
    else:
        cause += "; mend it."
    return AmbiguousFile(cause, readings, explain=False)
