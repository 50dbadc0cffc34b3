"""`Study`: a problem, a grid and methods, from Python or from a file."""

from __future__ import annotations

import logging
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from lpa_jax._files import PathLike
from lpa_jax.studies.results import Results

if TYPE_CHECKING:  # These load on use, so that importing the library needs only the JAX stack.
    from lpa_jax.studies.description import Description
    from lpa_jax.studies.study_files import StudyFile


class Study:
    """Methods compared on shared instances, over a grid and many seeds.

    The keys are those of a study file. A function stands wherever a file has `module:function`, and so does a
    `Policy`. `arms` may also be the arms themselves, a pair of arms and Θ*, or a `Bandit`; and `targets` may
    be an array.

    Examples:
        >>> def zero(samples):
        ...     return np.zeros(samples.arms.shape[1:])
        >>> study = lpa.Study(
        ...     problem={"arms": "entries", "shape": [2, 3], "samples": 100},
        ...     grid={"singular_values": [1.0, 3.0]},
        ...     methods=[{"name": "zero", "design": "uniform", "estimator": zero}],
        ...     seeds=4,
        ... )
        >>> study.run().summary()["mean"].round(3).tolist()
        [1.0, 3.0]
    """

    _description: Description
    _functions: dict[str, Any]
    """The functions that were passed, under the names that the description has for them."""
    _name: str
    _beside: Path
    """The folder in which the study's files and modules are sought."""
    _parts: list[Study]

    def __init__(self, **keys: Any) -> None:
        from lpa_jax.studies import limits, naming
        from lpa_jax.studies.description import described_by

        if "parts" in keys:
            raise ValueError("parts are for `lpa run`; in Python, run each study into a folder of its own.")
        named, self._functions = naming.as_in_a_file(keys)
        self._description = described_by(named, "Study")
        limits.check_size([self._description], "Study")
        self._name, self._beside, self._parts = "study", Path.cwd(), []

    @classmethod
    def read(cls, name: PathLike) -> Self:
        """The study in a TOML file, or the built-in one of this name. Reading runs none of its code."""
        from lpa_jax.studies.study_files import locate, read_study_file

        file = read_study_file(locate(str(name)))
        if file.parts:
            raise ValueError(f"{name} is a collection; read one of {', '.join(file.description.parts)}.")
        return cls._of_file(file)

    @classmethod
    def _of_file(cls, file: StudyFile) -> Self:
        study = cls.__new__(cls)
        study._description, study._functions = file.description, {}
        study._name, study._beside = file.path.stem, file.path.parent.absolute()
        study._parts = [cls._of_file(part) for part in file.parts]
        return study

    def run(
        self,
        out: PathLike | None = None,
        *,
        seeds: int | None = None,
        data: PathLike | None = None,
        progress: bool | None = None,
    ) -> Results:
        """Run it with your functions as they are now. Seeds that fail are named in a `RuntimeWarning`.

        Args:
            out: A folder for the results, as `lpa run` writes it, but with no figure. A later run computes
                only the cells and seeds that it lacks, and the curves whose code or data have changed.
            seeds: In place of the study's own number.
            data: Your table or ratings, for arms that need them.
            progress: As for `sweep`.
        """
        from lpa_jax import _checks as check
        from lpa_jax.studies import failures, report, runner
        from lpa_jax.sweeps.progress import checked_progress

        assert self._description.problem is not None
        if data is not None and not self._description.problem.needs_data:
            raise ValueError('data is for the arms "table", "movielens" and "screen"; leave it out.')
        request = runner.Request(
            seeds=None if seeds is None else check.whole("seeds", seeds),
            data=None if data is None else Path(data),
            dialect=None,
            progress=checked_progress(progress),
            note=logging.getLogger("lpa_jax").warning,
            finished=report.write_tables,
        )
        record = runner.run(self, None if out is None else Path(out), request)
        assert record is not None
        if remarks := failures.remarks(record):
            warnings.warn("\n".join(remarks), RuntimeWarning, stacklevel=2)
        return Results(record)

    def _load(self, name: str, kind: str) -> Any:
        """The function of this name. `kind` says what it is for, such as "estimator"."""
        from lpa_jax.studies import methods, own_code

        if name in self._functions:
            return self._functions[name]
        return own_code.load(name, kind, self._beside) if ":" in name else methods.built_in_method(name, kind)

    def __repr__(self) -> str:
        study = self._description
        names = [method.name for method in study.methods]
        return f"<Study of {names} over {list(study.grid) or study.axis}, {study.seeds:,} seeds>"
