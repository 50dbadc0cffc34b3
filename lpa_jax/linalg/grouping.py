"""A batched call that an accelerator runs at once, and a CPU in groups of a given size.

It is a primitive, so that every enclosing `vmap` joins the same batch, and the platform is chosen only when
the program is lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

grouped_p = core.Primitive("lpa_grouped")
grouped_p.multiple_results = True


def in_groups(function: Callable[..., Any], size: int, *batch: Any) -> Any:
    """`vmap(function)(*batch)`, on a CPU `size` at a time. `function` must close over no traced value."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), grouped_p.bind(*jax.tree.leaves(batch), jaxpr=jaxpr, size=size)
    )


def one_by_one(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which under `vmap` a CPU runs lane by lane: no lane waits for another."""
    batch = jax.tree.map(lambda x: jnp.asarray(x)[None], arguments)
    return jax.tree.map(lambda x: x[0], in_groups(function, 1, *batch))


def _at_once(*batch: Array, jaxpr: core.ClosedJaxpr, size: int) -> Sequence[Array]:
    function = core.jaxpr_as_fun(jaxpr)
    if len(batch[0]) == 1:
        return [x[None] for x in function(*(x[0] for x in batch))]
    return jax.vmap(function)(*batch)


def _by_groups(*batch: Array, jaxpr: core.ClosedJaxpr, size: int) -> Sequence[Array]:
    n, at_once = len(batch[0]), functools.partial(_at_once, jaxpr=jaxpr, size=size)
    if n <= size:
        return at_once(*batch)
    groups = -(-n // size)
    spare = -n % groups
    padded = [jnp.concatenate([x, x[:spare]]).reshape(groups, -1, *x.shape[1:]) for x in batch]
    return [x.reshape(-1, *x.shape[2:])[:n] for x in lax.map(lambda group: at_once(*group), padded)]


def _shapes(*batch: Any, jaxpr: core.ClosedJaxpr, size: int) -> list[Any]:
    return [jax.core.ShapedArray((batch[0].shape[0], *one.shape), one.dtype) for one in jaxpr.out_avals]


def _join(mapped: Any, batch: Sequence[Array], axes: Sequence[int | None], **params: Any) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        found = grouped_p.bind(*batch, **params)
        return found, [None] * len(found)
    lanes = mapped.size
    fronted = [
        jnp.broadcast_to(x, (lanes, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(batch, axes, strict=True)
    ]
    found = grouped_p.bind(*(x.reshape(-1, *x.shape[2:]) for x in fronted), **params)
    return [x.reshape(lanes, -1, *x.shape[1:]) for x in found], [0] * len(found)


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    """JAX's own rule, for the higher derivatives that the callers' rules leave to it."""
    return jax.jvp(
        functools.partial(_at_once, **params), tuple(primals), tuple(map(ad.instantiate_zeros, tangents))
    )


grouped_p.def_impl(_at_once)
grouped_p.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[grouped_p] = _join
ad.primitive_jvps[grouped_p] = _differentiate
mlir.register_lowering(grouped_p, mlir.lower_fun(_at_once))
mlir.register_lowering(grouped_p, mlir.lower_fun(_by_groups), platform="cpu")
