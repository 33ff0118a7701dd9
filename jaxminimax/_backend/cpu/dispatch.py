"""Choose how a computation, and a batch of them, runs.

The computation becomes one primitive, which only notes the batches that it is in. The choice waits
until the platform is known, so that no route is traced in vain.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxminimax._backend.cpu.attributes import as_kernel
from jaxminimax._backend.cpu.lanes import in_blocks
from jaxminimax._backend.cpu.rewrite import Unsupported, rewritten, with_loops_as
from jaxminimax._backend.cpu.specialise import specialised
from jaxminimax._base.compiling import is_quick, own_arithmetic, traced_once
from jaxminimax._base.pytree import select
from jaxminimax._jaxpr.interpreter import equations, has_effects

T = TypeVar("T")
_Flat = Callable[..., Sequence[Array]]
# From the innermost batch outwards: its size, and which inputs have it as their first axis.
_Batches = tuple[tuple[int, tuple[bool, ...]], ...]

# XLA fails hard, at compile time, on a kernel that it cannot emit. So the attribute is used only
# with versions that the tests have run on.
_TESTED_JAXLIB = ("0.10.2", "0.12.1", "0.12.2")
_FEWEST_LANES = 8  # a smaller batch gains too little from blocks, which take longer to compile
_SWITCH = "JAXMINIMAX_FUSE"


class _Opaque(core.Primitive):
    def is_high(self, *_avals: Any, **_params: Any) -> bool:
        """JAX need not expand the composite operations in the jaxpr: the lowering does that."""
        return False


_accelerated = _Opaque("jaxminimax_accelerated")
_accelerated.multiple_results = True


def accelerated(compute: Callable[[], T], heavy: bool, switch: Array | None = None) -> T:
    """`compute()`, which is not differentiable, by the fastest route on CPU.

    If it is small it becomes a single kernel. A batch of kernels, or of `heavy` computations,
    runs one instance after another: none then waits for the slowest. Any other batch runs in
    blocks. Other platforms, and programs that XLA may spread, get `compute` itself, vectorised.

    `switch` is a traced flag that `compute` branches on. Each of its values gets a kernel of its
    own, because the time to optimise a kernel grows faster than its size.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.auto_axes or mesh.explicit_axes or is_quick():
        return compute()
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    inputs = [jnp.asarray(constant) for constant in closed.consts]
    if closed.effects or not any(value.size for value in inputs):
        results = core.jaxpr_as_fun(closed)()
    else:
        opened = jax.make_jaxpr(
            lambda *values: core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, values))()
        )(*inputs)
        place = next((i for i, constant in enumerate(closed.consts) if constant is switch), None)
        options = {"heavy": heavy, "switch": place, "manual": not mesh.empty}
        results = _accelerated.bind(*inputs, jaxpr=opened, batches=(), **options)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def where_needed(needed: Array, compute: Callable[[], T], otherwise: T | None = None) -> T:
    """`compute()` if `needed`, and else `otherwise` or zeros.

    Under `vmap` it is skipped if no instance needs it.
    """
    if otherwise is None:
        compute, otherwise = traced_once(compute)
    return jax.lax.cond(
        in_any_instance(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise
    )


@jax.custom_batching.custom_vmap
def in_any_instance(flag: Array) -> Array:
    """`flag`; under `vmap`, whether it holds anywhere in the batch."""
    return flag


@in_any_instance.def_vmap
def _over_batch(_size: int, _batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_instance(jnp.any(flag)), False


def has_kernels() -> bool:
    """Whether a CPU is known to run a loop over scalars as one kernel."""
    return knows_kernels() and _on_one_device()


def knows_kernels() -> bool:
    """Whether kernels are made at all: of a program that turns out to run on one device."""
    return os.environ.get(_SWITCH) != "0" and jaxlib.__version__ in _TESTED_JAXLIB


def _on_one_device() -> bool:
    """Whether XLA is sure not to spread the computation: a kernel cannot hold a collective."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return not (mesh.auto_axes or mesh.explicit_axes)
    try:
        return jax.device_count("cpu") == 1
    except RuntimeError:  # JAX runs without its CPU backend
        return False


@_accelerated.def_abstract_eval
def _shapes(*_: Any, jaxpr: core.ClosedJaxpr, batches: _Batches, **__: Any) -> list[Any]:
    sizes = tuple(size for size, _ in reversed(batches))
    return [jax.core.ShapedArray(sizes + a.shape, a.dtype, a.weak_type) for a in jaxpr.out_avals]


def _note_batch(
    values: Sequence[Array], axes: Sequence[int | None], batches: _Batches, **others: Any
) -> tuple[Sequence[Array], list[int]]:
    values = [v if a is None else jnp.moveaxis(v, a, 0) for v, a in zip(values, axes, strict=True)]
    mapped = tuple(axis is not None for axis in axes)
    batch = len(values[mapped.index(True)]), mapped
    results = _accelerated.bind(*values, batches=(*batches, batch), **others)
    return results, [0] * len(results)


def _vectorised(*values: Array, jaxpr: core.ClosedJaxpr, batches: _Batches, **_: Any) -> Any:
    function = core.jaxpr_as_fun(jaxpr)
    for _size, mapped in batches:
        function = jax.vmap(function, [0 if flag else None for flag in mapped])
    return function(*values)


def _lowered_for_cpu(context: Any, *values: Any, manual: bool, **params: Any) -> Any:
    """Only now is it known over how many devices the whole program runs."""
    alone = manual or getattr(context.module_context.axis_context, "num_devices", None) == 1
    return mlir.lower_fun(_on_cpu if alone else _vectorised)(context, *values, **params)


@own_arithmetic()
def _on_cpu(
    *values: Array, jaxpr: core.ClosedJaxpr, batches: _Batches, heavy: bool, switch: int | None
) -> Any:
    sizes, flags = [size for size, _ in batches[::-1]], [mapped for _, mapped in batches[::-1]]
    if 0 in sizes:
        return _vectorised(*values, jaxpr=jaxpr, batches=batches)

    def route(version: core.ClosedJaxpr) -> Any:
        fused = _obstacle(version) is None
        pure = not has_effects(version.jaxpr)
        if pure and not (fused or heavy) and math.prod(sizes) >= _FEWEST_LANES:
            return in_blocks(version, sizes, flags, *values)
        if knows_kernels():
            version = rewritten(version) if fused else with_loops_as(_loop_kernel, version)
        function = core.jaxpr_as_fun(version)
        for _, mapped in batches:
            function = functools.partial(_looped, function, mapped)
        return _kernel(function, *values) if fused else function(*values)

    optimised = not jax.config.values.get("jax_disable_most_optimizations")
    if optimised and switch is not None and not any(mapped[switch] for _, mapped in batches):
        carries = [i == switch for i in range(len(values))]
        off, on = (specialised(jaxpr, carries, flag) for flag in (False, True))
        if _obstacle(off) is None:
            return jax.lax.cond(values[switch], lambda: route(on), lambda: route(off))
    return route(jaxpr)


def _looped(function: _Flat, mapped: Sequence[bool], *values: Array) -> Sequence[Array]:
    def one(rows: list[Array]) -> Sequence[Array]:
        own = iter(rows)
        return function(*(next(own) if m else v for v, m in zip(values, mapped, strict=True)))

    return jax.lax.map(one, [v for v, m in zip(values, mapped, strict=True) if m])


def _obstacle(jaxpr: core.ClosedJaxpr) -> str | None:
    """Why the jaxpr is not known to compile as one CPU kernel."""
    if not knows_kernels():
        return f"{_SWITCH}=0 is set, or the tests have not run on jaxlib {jaxlib.__version__}"
    try:
        rewritten(jaxpr)
    except Unsupported as reason:
        return str(reason)
    return None


def kernel_obstacle(program: core.ClosedJaxpr) -> str | None:
    """Why the first innermost `accelerated` part of a program is not a single kernel."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.auto_axes or mesh.explicit_axes:
        return "XLA may spread the solve over several devices"
    parts = [e.params["jaxpr"] for e in equations(program.jaxpr) if e.primitive is _accelerated]
    for part in parts:
        if not any(eqn.primitive is _accelerated for eqn in equations(part.jaxpr)):
            return _obstacle(part)
    return "a function has effects"


def _loop_kernel(loop: core.ClosedJaxpr, *values: Array) -> Sequence[Array]:
    return _kernel(core.jaxpr_as_fun(loop), *map(jnp.asarray, values))


def _kernel(function: _Flat, *values: Array) -> Sequence[Array]:
    empty = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in values]

    @jax.jit
    def kernel(operands: list[Array | None]) -> tuple[Sequence[Array], Array]:
        filled = [
            jnp.zeros_like(e) if v is None else v for v, e in zip(operands, empty, strict=True)
        ]
        # XLA aborts on a kernel with a parameter that it has optimised away, so each is read.
        witness = jnp.stack([v.reshape(-1)[0] != 0 for v in operands if v is not None])
        return function(*filled), witness

    results, witness = kernel(jax.lax.optimization_barrier([v if v.size else None for v in values]))
    return jax.lax.optimization_barrier((results, as_kernel(witness)))[0]


_accelerated.def_impl(_vectorised)
batching.primitive_batchers[_accelerated] = _note_batch
mlir.register_lowering(_accelerated, mlir.lower_fun(_vectorised))
mlir.register_lowering(_accelerated, _lowered_for_cpu, platform="cpu")
