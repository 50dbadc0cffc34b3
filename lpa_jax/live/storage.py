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
from lpa_jax.arms.sets import ArmSet, EntryArms, PairArms, as_arms, bilinear, entries
from lpa_jax.arms.subspaces import HermitianArms, SubspaceArms, is_complex
from lpa_jax.bandits.factories import intact_recipe
from lpa_jax.bandits.protocol import Policy, as_policy
from lpa_jax.live.log import Log

FORMAT = 3


class Setting(NamedTuple):
    """What a live run starts from."""

    key: Array
    policy: Policy
    arms: ArmSet
    horizon: int
    random_ties: bool


def write(path: PathLike, setting: Setting, log: Log) -> None:
    header = {
        "kind": "live",
        "format": FORMAT,
        "policy": _origin(setting.policy),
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
    write_archive(path, header, {"key": jax.random.key_data(setting.key), **rows, **_stored(setting.arms)})


def read(path: PathLike, policy: Policy | None) -> tuple[Setting, Log]:
    header, arrays = read_archive(path)
    if header.get("kind") != "live":
        raise ValueError(f"{path} is not a saved live run.")
    check_format(path, header["format"], FORMAT)
    if jax.dtypes.canonicalize_dtype(header["dtype"]) != header["dtype"]:
        raise ValueError(f"{path} was saved in float64; set jax_enable_x64 before restoring it.")
    setting = Setting(
        key=jax.random.wrap_key_data(jnp.asarray(arrays["key"]), impl=header["generator"]),
        policy=_policy(path, header["policy"], policy),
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


def _policy(path: PathLike, saved: dict[str, Any] | None, given: Policy | None) -> Policy:
    if given is None:
        if saved is None or saved["name"] not in policies.__all__:
            raise ValueError(f"{path} was saved with a policy that is not built in; pass it as policy=.")
        return _remade(saved)
    if _origin(given := as_policy(given)) != (saved and _origin(_remade(saved))):
        raise ValueError(f"{path} was saved with another policy, {saved or 'not a built-in one'}.")
    return given


def _origin(policy: Policy) -> dict[str, Any] | None:
    """The name and the arguments of a built-in policy, unless it was changed, or JSON cannot hold them."""
    if (recipe := intact_recipe(policy)) is None:
        return None
    name, arguments = recipe.factory.__name__, {k: np.asarray(v) for k, v in recipe.arguments.items()}
    if name not in policies.__all__ or inspect.unwrap(getattr(policies, name)) is not recipe.factory:
        return None
    if any(
        value.dtype.kind == "c" or (value.dtype == object and value.item() is not None)
        for value in arguments.values()
    ):
        return None
    return {"name": name, "arguments": {key: value.tolist() for key, value in arguments.items()}}


def _remade(origin: dict[str, Any]) -> Policy:
    if origin["name"] not in policies.__all__:
        raise ValueError(f"The run was saved with the unknown policy {origin['name']!r}; upgrade lpa-jax.")
    return getattr(policies, origin["name"])(**origin["arguments"])


def _stored(arms: ArmSet) -> dict[str, Array]:
    if isinstance(arms, EntryArms):
        return {}
    if isinstance(arms, SubspaceArms):
        return {"hermitian" if is_complex(arms) else "subspace": arms.vectors, "basis": arms.basis}
    return {"x": arms.x, "z": arms.z} if isinstance(arms, PairArms) else {"arms": arms.dense()}


def _arms(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> ArmSet:
    for name, kind in (("subspace", SubspaceArms), ("hermitian", HermitianArms)):
        if name in arrays:
            return kind(jnp.asarray(arrays[name]), jnp.asarray(arrays["basis"]))
    if "x" in arrays:
        return bilinear(arrays["x"], arrays["z"])
    _, d1, d2 = header["shape"]
    return as_arms(arrays["arms"]) if "arms" in arrays else entries(d1, d2, header["dtype"])
