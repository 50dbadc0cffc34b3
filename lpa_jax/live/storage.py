"""A live run in a file.

The file holds the arms, the key and the log, and not the policy's inner state. Restoring replays the log, so
the file outlives any change to how a policy keeps its state.
"""

import array
import collections
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lpa_jax import policies
from lpa_jax._files import PathLike, check_format, read_archive, write_archive
from lpa_jax.arms.sets import ArmSet, as_arms, bilinear, entries
from lpa_jax.arms.subspaces import HermitianArms, SubspaceArms
from lpa_jax.bandits.constants import NAMES, TOLD, UNIT_SIZED, LeftOut
from lpa_jax.bandits.policy import Phased, Policy, as_policy, recipe_in
from lpa_jax.bandits.telling import with_constants
from lpa_jax.live.log import Log

FORMAT = 4
_CONSTANTS = *NAMES, "learn", "ridge", "reward_unit", "factored"


class Setting(NamedTuple):
    """What a live run starts from."""

    key: Array
    policy: Policy
    arms: ArmSet
    horizon: int
    random_ties: bool


def write(path: PathLike, setting: Setting, log: Log) -> None:
    recipe = recipe_in(setting.policy)
    header = {
        "kind": "live",
        "format": FORMAT,
        "policy": _origin(setting.policy),
        # Only a run that was first saved in formats 1 to 3 has a policy that was told anything.
        "assumes_unit_size": recipe is not None and bool(recipe.known.by_name()),
        "shape": setting.arms.shape,
        "dtype": str(setting.arms.dtype),
        "generator": str(jax.random.key_impl(setting.key)),
        "horizon": setting.horizon,
        "random_ties": setting.random_ties,
        "asked": log.asked,
        "left_design": log.left_design,
        "pending": sorted(log.pending.elements()),
    }
    rows = {
        "arm": np.array(log.arms),
        "reward": np.array(log.rewards),
        "decided": np.array(log.decided, bool),
    }
    write_archive(path, header, {"key": jax.random.key_data(setting.key), **rows, **setting.arms._stored()})


def read(path: PathLike, policy: Policy | None) -> tuple[Setting, Log]:
    header, arrays = read_archive(path)
    if header.get("kind") != "live":
        raise ValueError(f"{path} is not a saved live run.")
    check_format(path, header["format"], FORMAT)
    if jax.dtypes.canonicalize_dtype(header["dtype"]) != header["dtype"]:
        raise ValueError(f"{path} was saved in float64; set jax_enable_x64 before restoring it.")
    setting = Setting(
        key=jax.random.wrap_key_data(jnp.asarray(arrays["key"]), impl=header["generator"]),
        policy=_policy(path, header, policy),
        arms=_arms(header, arrays),
        horizon=header["horizon"],
        random_ties=header.get("random_ties", False),
    )
    # Format 1 has no such array, since it acted on every reward as it came.
    decided = arrays.get("decided", np.full(len(arrays["arm"]) + 1, header["asked"] > 0))
    return setting, Log(
        arms=array.array("q", arrays["arm"].tolist()),
        rewards=array.array("d", arrays["reward"].tolist()),
        decided=array.array("b", decided.tolist()),
        pending=collections.Counter(header["pending"]),
        asked=header["asked"],
        left_design=header["left_design"],
    )


def _policy(path: PathLike, header: dict[str, Any], given: Policy | None) -> Policy:
    saved, assumed_unit_size = header["policy"], header.get("assumes_unit_size", True)
    if saved is None:
        if given is None:
            raise ValueError(f"{path} was saved with a policy that is not built in; pass it as policy=.")
        if _origin(given := as_policy(given)) is not None:
            raise ValueError(f"{path} was saved with another policy, not a built-in one.")
        return with_constants(given, UNIT_SIZED) if assumed_unit_size else given

    played = _remade(_with_old_defaults(saved) if assumed_unit_size else saved)
    if given is not None and not _describes(_origin(as_policy(given)), _origin(played)):
        raise ValueError(f"{path} was saved with another policy, {saved}.")
    return played


def _describes(given: dict[str, Any] | None, played: dict[str, Any] | None) -> bool:
    """Whether `given` is the policy that was played, but for constants that it leaves out."""
    if given is None or played is None or given["name"] != played["name"]:
        return False
    return all(
        value == played["arguments"][name] or (value is None and name in _CONSTANTS)
        for name, value in given["arguments"].items()
    )


def _with_old_defaults(origin: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 to 3 hold every scale as a number, and their policies took arms and rewards for unit size.

    They had only the dense form of a belief.
    """
    parameters = inspect.signature(_factory(origin["name"])).parameters
    arguments = {name: UNIT_SIZED[name] for name in parameters if parameters[name].default is TOLD}
    arguments |= origin["arguments"]
    if arguments.get("learn"):
        arguments |= {"noise": None, "norm_bound": None}
    elif "learn" in parameters:
        arguments["learn"] = False
    if "ridge" in parameters and arguments.get("ridge") is None and not arguments.get("printed"):
        arguments["ridge"] = 1.0
    if "factored" in parameters:
        arguments.setdefault("factored", False)
    if "reward_unit" in parameters:
        arguments["reward_unit"] = 1.0
    return origin | {"arguments": arguments}


def _origin(policy: Policy) -> dict[str, Any] | None:
    """The name and the arguments of a built-in policy, unless it was changed, or JSON cannot hold them."""
    if not isinstance(policy, Phased):
        return None
    recipe = policy._recipe
    name = recipe.factory.__name__
    arguments = {k: np.asarray(None if isinstance(v, LeftOut) else v) for k, v in recipe.arguments.items()}
    if name not in policies.__all__ or inspect.unwrap(getattr(policies, name)) is not recipe.factory:
        return None
    if any(
        value.dtype.kind == "c" or (value.dtype == object and value.item() is not None)
        for value in arguments.values()
    ):
        return None
    return {"name": name, "arguments": {key: value.tolist() for key, value in arguments.items()}}


def _factory(name: str) -> Any:
    if name not in policies.__all__:
        raise ValueError(f"The run was saved with the unknown policy {name!r}; upgrade lpa-jax.")
    return getattr(policies, name)


def _remade(origin: dict[str, Any]) -> Policy:
    return _factory(origin["name"])(**origin["arguments"])


def _arms(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> ArmSet:
    for name, kind in (("subspace", SubspaceArms), ("hermitian", HermitianArms)):
        if name in arrays:
            return kind(jnp.asarray(arrays[name]), jnp.asarray(arrays["basis"]))
    if "x" in arrays:
        return bilinear(arrays["x"], arrays["z"])
    _, d1, d2 = header["shape"]
    return as_arms(arrays["arms"]) if "arms" in arrays else entries(d1, d2, header["dtype"])
