"""A study's plan, and the seeds that its launches run."""

from lpa_jax.studies.plan import Plan, Request
from lpa_jax.sweeps.table import Table


def schedule_of(study, data=None):
    return Plan(study, None, Request(None, data, None, False, print, print), is_part=False).schedule


def watch_runs(monkeypatch):
    """A list that gains the lanes of each launch that is computed, as a list."""
    runs, take = [], Table.take_batch

    def watched(table, lanes, results):
        gained = take(table, lanes, results)
        runs.append(gained.tolist())
        return gained

    monkeypatch.setattr(Table, "take_batch", watched)
    return runs


def files_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
