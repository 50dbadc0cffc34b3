"""A batched call whose implementation is chosen only when the platform and the whole batch are known.

It is a primitive, so that every enclosing `vmap` joins the same batch, and the choice waits until the program
is lowered. An operand whose leading axis has length one is shared by the whole batch, and is never copied.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

Route: TypeAlias = Callable[[str, Callable[..., Any], Sequence[Array]], Any]
"""`(platform, function, batch)` gives the value of `vmap(function)(*batch)`. It must be hashable."""

grouped_p = core.Primitive("lpa_grouped")
grouped_p.multiple_results = True


def routed(function: Callable[..., Any], route: Route, *batch: Any) -> Any:
    """`vmap(function)(*batch)`, computed by `route`. `function` must close over no traced value."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), grouped_p.bind(*jax.tree.leaves(batch), jaxpr=jaxpr, route=route)
    )


@dataclasses.dataclass(frozen=True)
class _CpuGroups:
    size: int

    def __call__(self, platform: str, function: Callable[..., Any], batch: Sequence[Array]) -> Any:
        whole = functools.partial(at_once, function)
        return in_groups(whole, self.size, *batch) if platform == "cpu" else whole(*batch)


def one_by_one(function: Callable[..., Any], *arguments: Any, lanes: int = 1) -> Any:
    """Call `function(*arguments)`. Under `vmap`, a CPU runs it on `lanes` elements of the batch at a time.

    No element then waits for another's loops to finish, and the temporaries stay in cache.
    """
    batch = jax.tree.map(lambda x: jnp.asarray(x)[None], arguments)
    return jax.tree.map(lambda x: x[0], routed(function, _CpuGroups(lanes), *batch))


def batch_size(batch: Sequence[Any]) -> int:
    return next((x.shape[0] for x in batch if x.shape[0] != 1), 1)


def at_once(function: Callable[..., Any], *batch: Array) -> Any:
    """`vmap(function)(*batch)`.

    A batch of one is called directly, so its conditions do not become selects.
    """
    arguments = [x[0] if len(x) == 1 else x for x in batch]
    if batch_size(batch) == 1:
        return jax.tree.map(lambda x: jnp.asarray(x)[None], function(*arguments))
    return jax.vmap(function, [None if len(x) == 1 else 0 for x in batch])(*arguments)


def in_groups(batched: Callable[..., Any], size: int, *batch: Array, multiple: int = 1) -> Any:
    """Call `batched` on equal groups of at most about `size` elements, padded to a `multiple`."""
    n = batch_size(batch)
    groups = -(-n // size)
    length = -(-n // (groups * multiple)) * multiple if groups else 0
    if groups <= 1 and length == n:
        return batched(*batch)

    def grouped(x: Array) -> Array:
        return jnp.concatenate([x, x[: groups * length - n]]).reshape(groups, length, *x.shape[1:])

    def one_group(group: list[Array | None]) -> Any:
        return batched(*(shared if own is None else own for shared, own in zip(batch, group, strict=True)))

    found = lax.map(one_group, [None if len(x) == 1 else grouped(x) for x in batch])
    return jax.tree.map(lambda x: x.reshape(groups * length, *x.shape[2:])[:n], found)


def _run(platform: str, *batch: Array, jaxpr: core.ClosedJaxpr, route: Route) -> Sequence[Array]:
    return jax.tree.leaves(route(platform, core.jaxpr_as_fun(jaxpr), batch))


def _plainly(*batch: Array, jaxpr: core.ClosedJaxpr, route: Route) -> Sequence[Array]:
    return at_once(core.jaxpr_as_fun(jaxpr), *batch)


def _shapes(*batch: Any, jaxpr: core.ClosedJaxpr, route: Route) -> list[Any]:
    return [jax.core.ShapedArray((batch_size(batch), *one.shape), one.dtype) for one in jaxpr.out_avals]


def _join(mapped: Any, batch: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
    """The batching rule. It merges the axis of an enclosing `vmap` into the batch."""
    if all(axis is None for axis in axes):
        found = grouped_p.bind(*batch, **params)
        return found, [None] * len(found)
    fronted = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(batch, axes, strict=True)
    ]
    lanes, n = mapped.size, next((x.shape[1] for x in fronted if x.shape[1] != 1), 1)

    def joined(x: Array) -> Array:
        if x.shape[:2] == (1, 1):
            return x[0]
        return jnp.broadcast_to(x, (lanes, n, *x.shape[2:])).reshape(lanes * n, *x.shape[2:])

    found = grouped_p.bind(*map(joined, fronted), **params)
    return [x.reshape(lanes, n, *x.shape[1:]) for x in found], [0] * len(found)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    """Differentiate the function as JAX would, whatever the route.

    Callers with their own rules never reach this.
    """
    return jax.jvp(
        functools.partial(_plainly, **params), tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
    )


# From JAX 0.12, some functions stay high-level primitives until lowering, and so would any call that holds
# one. This one need not: its operands are plain arrays, and its lowering traces the function again.
grouped_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]
grouped_p.def_impl(_plainly)
grouped_p.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[grouped_p] = _join
ad.primitive_jvps[grouped_p] = _differentiate
mlir.register_lowering(grouped_p, mlir.lower_fun(functools.partial(_run, "gpu")))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(grouped_p, mlir.lower_fun(functools.partial(_run, _platform)), platform=_platform)
