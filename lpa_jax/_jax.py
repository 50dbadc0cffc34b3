"""The JAX idioms that the whole package shares: full precision and bounded loops."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir
from jax.tree_util import Partial

from lpa_jax._stages import as_round, as_stage

Scalar: TypeAlias = float | Array
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

BLOCK_ELEMENTS = 2**22
"""The most elements in a temporary that grows with the number of arms or samples."""
_STRIDE_LENGTHS = 32, 4, 1


def precise(function: F) -> F:
    """Run with full-precision matrix products; accelerators default to TF32 or bfloat16."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(F, wrapped)


class _Decorator(Protocol):
    def __call__(self, function: F, /) -> F: ...


def compiled(
    *static: str, fast_compile: bool = False, unoptimised_below: int = 0, in_parts: bool = False
) -> _Decorator:
    """`jax.jit` with full-precision products and the named static arguments, marked as a stage of a trial.

    `_stages.as_stage` explains the options.
    """

    def decorate(function: F) -> F:
        return cast(F, as_stage(precise(function), static, fast_compile, unoptimised_below, in_parts))

    return decorate


def as_pytree(function: Callable[..., T]) -> Partial:
    """A function that can be an argument of compiled code. The arrays that a `Partial` binds stay leaves."""
    return function if isinstance(function, Partial) else Partial(function)


def typed_key(key: Array) -> Array:
    """Convert a raw `PRNGKey` to a typed key. A typed key is returned as it is."""
    typed = hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if jnp.ndim(key) != (0 if typed else 1):
        raise ValueError("key must be one JAX random key; make it with jax.random.key(seed).")
    return key if typed else jax.random.wrap_key_data(key)


def where(condition: Array, a: T, b: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def zeros_in_shape_of(function: Callable[..., T], *args: Any) -> T:
    """Zeros in the shape of `function(*args)`, which is not computed."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))


def chunked_sum(
    term: Callable[..., T], arrays: Sequence[Array], elements: int, window: tuple[Any, Any] | None = None
) -> T:
    """Sum `term(live, *slices)` over slices of the arrays' leading axis, in bounded memory.

    `term` uses `elements` of scratch space per row, and must ignore the rows where `live` is false: the
    last slice overlaps the one before it, which saves a padded copy of the arrays. Rows outside
    the range `window` are not live either.
    """
    n = len(arrays[0])
    chunks = -(-n // max(1, BLOCK_ELEMENTS // elements))
    size = -(-n // chunks)
    low, high = window or (0, n)

    def live(start: Any, first: Any) -> Array:
        row = start + jnp.arange(size)
        return (row >= jnp.maximum(first, low)) & (row < high)

    if chunks == 1:
        return term(live(0, 0), *arrays)

    @jax.checkpoint
    def piece(first: Array) -> T:
        start = jnp.minimum(first, n - size)
        slices = [lax.dynamic_slice_in_dim(array, start, size) for array in arrays]
        return term(live(start, first), *slices)

    firsts = jnp.arange(chunks) * size
    zero = zeros_in_shape_of(piece, firsts[0])
    return lax.scan(lambda total, first: (jax.tree.map(jnp.add, total, piece(first)), None), zero, firsts)[0]


def largest_lane(value: Array) -> Array:
    """Under `vmap`, the maximum of an integer or a boolean over the batch. Otherwise `value` itself.

    A lane is one element of a `vmap` batch. A loop bounded by this maximum needs no mask for each lane.
    """
    return _over_lanes_p.bind(value, largest=True)


def smallest_lane(value: Array) -> Array:
    """Likewise the minimum. In `-largest_lane(-value)`, CUDA 13.0's assembler drops some of the signs."""
    return _over_lanes_p.bind(value, largest=False)


def _over_the_batch(
    mapped: Any, values: Sequence[Array], axes: Sequence[int | None], largest: bool
) -> tuple[Array, None]:
    (value,), (axis,) = values, axes
    if axis is not None:
        value = value.max(axis) if largest else value.min(axis)
    return _over_lanes_p.bind(value, largest=largest), None


# This is a primitive because `custom_vmap` makes a new rule in every trace. `sweep` would take that for new
# code, and compile the stage again at every call.
_over_lanes_p = core.Primitive("lpa_over_lanes")
_over_lanes_p.def_impl(lambda value, largest: value)
_over_lanes_p.def_abstract_eval(lambda value, largest: value)
batching.fancy_primitive_batchers[_over_lanes_p] = _over_the_batch
mlir.register_lowering(_over_lanes_p, lambda context, value, largest: [value])


def only_if(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if `needed`, and else `otherwise`.

    Under `vmap`, `lax.cond` always runs both branches. This skips `compute` when no seed needs it.

    Examples:
        >>> float(lpa.parts.only_if(jax.numpy.bool_(False), lambda: 2.0, 1.0))
        1.0
    """
    return lax.cond(largest_lane(needed), lambda: where(needed, compute(), otherwise), lambda: otherwise)


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, but under `vmap` a branch is skipped when no lane takes it."""
    if_true = jax.jit(if_true)  # It is used twice, and jit traces it only once.
    return only_if(~condition, if_false, only_if(condition, if_true, zeros_in_shape_of(if_true)))


def repeat(step: Callable[[Array, T], T], times: Array, start: T, unroll: int = 1) -> T:
    """`lax.fori_loop(0, times, step, start)`, for a traced `times` and a short step.

    An accelerator's host waits for the condition of every iteration unless XLA knows the trip count. So there
    the steps go in strides of fixed lengths: long ones while they fit, and then shorter ones. In the long
    ones, `unroll` steps are compiled together, which lets the end of one fuse with the start of the next.
    """
    step = as_round(step)  # Several loops use it, and jit traces it only once.
    return lax.platform_dependent(
        cpu=lambda: lax.fori_loop(jnp.int32(0), times, step, start),
        default=lambda: in_strides(step, times, start, unroll),
    )


def in_strides(step: Callable[[Array, T], T], times: Array, start: T, unroll: int = 1) -> T:
    """Run `times` steps as scans of 32, 4 and 1 steps, whose trip counts XLA knows."""

    def stride(length: int, state: tuple[Array, T]) -> tuple[Array, T]:
        def one_step(state: tuple[Array, T], _: None) -> tuple[tuple[Array, T], None]:
            return (state[0] + 1, step(*state)), None

        return lax.scan(one_step, state, length=length, unroll=unroll if length == _STRIDE_LENGTHS[0] else 1)[
            0
        ]

    def fits(length: int, state: tuple[Array, T]) -> Array:
        return state[0] + length <= times

    state = jnp.int32(0), start
    for length in _STRIDE_LENGTHS:
        state = lax.while_loop(functools.partial(fits, length), functools.partial(stride, length), state)
    return state[1]
