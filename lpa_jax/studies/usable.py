"""Refuse the keys of a study that nothing would read."""

from collections.abc import Callable, Iterator
from typing import Any

from lpa_jax.design.names import CRITERIA
from lpa_jax.studies import methods
from lpa_jax.studies.description import Description, Method, Problem

_DEFAULT_DESIGNS = {"lpa_etc": "B", "lpa_estr": "B", "nuc_etc": "E", "low_estr": "E"}
_ESTIMATOR_OPTIONS = {
    "lpa_etc": {"warm", "delta"},
    "lpa_estr": {"warm"},
    "nuc_etc": {"penalty"},
    "low_estr": {"penalty"},
    "estr": set(),
}
"""The policies whose estimator can be replaced, each with the options that only its default estimator reads.
"""


_OF_A_FIXED_NUMBER = "entries", "hard", "near_tie", "table", "screen", "duels", "pauli"
_OF_THE_REWARDS = {"noise", "singular_values", "degrees_of_freedom", "family"}
_OF_A_SEARCH = {"arms", "budget", "batches", "lowest"}

Loader = Callable[[str, str], Any]
"""Gives the function of a name and a kind, such as "policy"."""


def usable(study: Description, load: Loader) -> Description:
    """The study with only the designs that change a policy."""
    assert study.problem is not None
    faults, kept = list(_unused_in_problem(study.problem, study, load)), []
    for method in study.methods:
        takes = _parts_taken(method, load)
        _check_parts(method, takes)
        if method.design and "design" not in takes:
            faults.append(
                f"Method {method.name!r} explores from no design that can be chosen, so it cannot use design"
            )
        if (method.options or method.grid or method.tune) and "options" not in takes:
            faults.append(f"Method {method.name!r} calls no function, so it cannot use options or a grid")
        changes_nothing = "design" not in takes or method.design == _DEFAULT_DESIGNS.get(method.policy or "")
        kept.append(method.model_copy(update={"design": None}) if changes_nothing else method)
    if study.tol != Description.model_fields["tol"].default and not any(map(_reads_tol, study.methods)):
        faults.append(
            "No method names a criterion to solve, so none can use tol; a policy has its own option tol"
        )
    tunes = any(method.tune or method.tuned for method in study.methods)
    if "tuning_seeds" in study.model_dump(exclude_defaults=True) and not tunes:
        faults.append("No method has tune, so none can use tuning_seeds")
    _check_problem_options(study, load)
    if faults:
        raise ValueError(f"{faults[0]}; remove it.")
    return study.model_copy(update={"methods": kept})


def _parts_taken(method: Method, load: Loader) -> set[str]:
    """Which of "design", "estimator" and "options" a study may set for this method."""
    if method.policy is None:
        return set() if method.search else {"design", "options"} if method.estimator else {"design"}
    factory = load(method.policy, "policy")
    takes = methods.parameters_of(factory) & {"design", "estimator"}
    takes |= {"design"} if method.policy in _DEFAULT_DESIGNS else set()
    takes |= {"estimator"} if method.policy in _ESTIMATOR_OPTIONS else set()
    return takes if hasattr(factory, "select") else takes | {"options"}


def _check_parts(method: Method, takes: set[str]) -> None:
    """Refuse an estimator, criterion or targets that the policy cannot take."""
    if method.policy is None:
        return
    options = {*method.options, *method.grid, *method.tune}
    for key, part in (("estimator", "estimator"), ("criterion", "design"), ("targets", "design")):
        if getattr(method, key) and part not in takes:
            raise ValueError(
                f"Method {method.name!r}: the policy {method.policy} takes no {part}, so it cannot use "
                f"{key}; remove it, or use explore_then_commit or explore_then_refine."
            )
    if method.estimator and (unread := options & {"estimator", *_ESTIMATOR_OPTIONS.get(method.policy, ())}):
        raise ValueError(
            f"Method {method.name!r}: the option {min(unread)} is for the policy's own estimator; remove it, "
            "or move it to estimator_options."
        )
    if (
        "design" in options
        and "design" in takes
        and (method.design or method.criterion)
        and not method.own_policy
    ):
        raise ValueError(f"Method {method.name!r} has a design among its options too; keep one.")


def _reads_tol(method: Method) -> bool:
    if method.criterion or method.targets:
        return True
    return not (method.policy or method.search) and (method.design or "B") in CRITERIA


def _unused_in_problem(problem: Problem, study: Description, load: Loader) -> Iterator[str]:
    given = {*problem.model_dump(exclude_defaults=True), *study.grid}
    if problem.generator:
        given -= methods.parameters_of(load(problem.generator, "generator"))
    given -= problem.options.keys()
    if "checkpoints" in given and study.task != "bandit":
        yield "Only a policy can use problem.checkpoints"
    for key in sorted(given & {"l", "m"}) if problem.arms != "hard" else ():
        yield f'Only arms = "hard", or a generator with that parameter, can use problem.{key}'
    if "count" in given and (problem.arms in _OF_A_FIXED_NUMBER or problem.files or problem.generator):
        yield "These arms have a number of their own, so they cannot use problem.count"
    if "singular_values" in given and problem.arms == "table":
        yield "The table gives Θ*, so it cannot use problem.singular_values"
    for key in sorted(given & _OF_THE_REWARDS) if study.task == "design" else ():
        yield f"A design depends on the arms alone, so it cannot use problem.{key}"
    for key in sorted(given - _OF_A_SEARCH) if study.task == "search" else ():
        yield f"A search takes the table as it is, so it cannot use problem.{key}"
    if study.record and study.task == "search":
        yield "A search has no estimate, so it cannot use record"
    if problem.environment and all(method.environment for method in study.methods):
        yield "Every method has an environment of its own, so none can use problem.environment"


def _check_problem_options(study: Description, load: Loader) -> None:
    assert study.problem is not None
    if not study.problem.generator and (
        unread := study.problem.options.keys() - environment_options(study, load)
    ):
        raise ValueError(
            "problem.options are for a generator or an environment of your own, and none takes "
            f"{min(unread)!r}; remove it."
        )


def environment_options(study: Description, load: Loader) -> set[str]:
    """The parameters of all the environments that the study names."""
    names = {study.environment_of(method) for method in study.methods}
    return {key for name in names if name for key in methods.parameters_of(load(name, "environment"))}
