"""Run a jaxpr on a block of instances, which lie along the last axis of every array.

`vmap` puts the batch first, takes both sides of every branch, and calls a library once for each
small matrix. Here each operation is a loop over adjacent numbers, and a branch that no instance of
the block takes is skipped. It needs nothing but ordinary operations.
"""

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxminimax._backend.cpu.elimination import by_elimination, is_inverse_cholesky
from jaxminimax._base.compiling import repeated
from jaxminimax._jaxpr.interpreter import apply, equations, interpret, is_control_flow
from jaxminimax._jaxpr.primitives import CALL, ELEMENTWISE, LOOP, body, traits

_WIDTH = 32  # a wider block waits longer for its slowest instance, and leaves the cache
_SHORT_BRANCH = 1_000  # operands' entries, up to which running a branch costs less than skipping it
# The multiplications of one instance beyond which a library is faster: with a factor that all
# instances share, and without one.
_SHARED_PRODUCT, _OWN_PRODUCT = 1_000, 20_000
_UNROLLED, _MOST_PIECES = 16, 8  # a reduction is cut into up to so many pieces of this length

_known: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


class _Lanes(NamedTuple):
    """A value that differs between the instances."""

    array: Array


def in_blocks(
    closed: Any, sizes: Sequence[int], mapped: Sequence[Sequence[bool]], *values: Array
) -> list[Array]:
    """The results of a jaxpr without effects, for a batch of shape `sizes`.

    `mapped` says, for each axis of the batch, which values have it among their leading axes.
    """
    total = math.prod(sizes)
    count = -(-total // _WIDTH)
    width = -(-total // count)

    def solve(instances: Array) -> list[Array]:
        places, inputs = jnp.unravel_index(jnp.minimum(instances, total - 1), tuple(sizes)), []
        for value, *flags in zip(values, *mapped, strict=True):
            own = tuple(place for place, flag in zip(places, flags, strict=True) if flag)
            inputs.append(_Lanes(jnp.moveaxis(value[own], 0, -1)) if own else value)
        block = _Block(jnp.ones(width, bool), jnp.sign(instances + 1))
        return [jnp.moveaxis(block.full(result), -1, 0) for result in block.run(closed, inputs)]

    found = lax.map(solve, jnp.arange(count * width, dtype=jnp.int32).reshape(count, width))
    flat = (result.reshape(count * width, *result.shape[2:])[:total] for result in found)
    return [result.reshape(*sizes, *result.shape[1:]) for result in flat]


def _marked(arrays: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [_Lanes(array) if flag else array for array, flag in zip(arrays, flags, strict=True)]


def _flags(values: Sequence[Any]) -> tuple[bool, ...]:
    return tuple(isinstance(value, _Lanes) for value in values)


def _differing(closed: Any, flags: tuple[bool, ...]) -> tuple[bool, ...]:
    """Which results differ between the instances, if these inputs do."""

    def rule(eqn: Any, operands: list[bool]) -> Sequence[bool]:
        return _results_differing(eqn, tuple(operands))

    if flags not in (known := _known.setdefault(closed, {})):
        known[flags] = tuple(interpret(closed, flags, rule, enter=CALL, constant=lambda _: False))
    return known[flags]


def _results_differing(eqn: Any, flags: tuple[bool, ...]) -> tuple[bool, ...]:
    """A loop's counter is the same for all if the number of its turns is."""
    if eqn.primitive.name == "while" and is_control_flow(eqn):
        tested, fixed, carried = _parts(eqn, flags)
        while not _differing(eqn.params["cond_jaxpr"], tested + carried)[0]:
            after = tuple(map(max, carried, _differing(eqn.params["body_jaxpr"], fixed + carried)))
            if after == carried:
                return carried
            carried = after
    return (any(flags),) * len(eqn.outvars)


def _parts(loop: Any, operands: Any) -> tuple[Any, Any, Any]:
    """The constants of a while loop's test, those of its body, and its carry."""
    middle = loop.params["cond_nconsts"]
    end = middle + loop.params["body_nconsts"]
    return operands[:middle], operands[middle:end], operands[end:]


class _Block(NamedTuple):
    """The instances that run together.

    Attributes:
        active: those that have reached this code. The others keep no loop going.
        one: 1 for each, which the compiler does not know.
    """

    active: Array
    one: Array

    def stored(self, array: Array) -> Array:
        """`array`, computed once however often its entries are read.

        XLA repeats cheap operations for every entry that they are broadcast to, but no division.
        """
        if array.dtype == bool:
            return self.stored(array.astype(jnp.float32)) > 0
        if array.dtype not in (jnp.float32, jnp.float64, jnp.int32, jnp.int64):
            return array
        ones = lax.broadcast(self.one.astype(array.dtype), array.shape[:-1])
        # It would turn the division by a mere broadcast into a product.
        return lax.div(array, jnp.where(array == 0, 1, ones) if array.ndim > 1 else ones)

    def full(self, value: Any) -> Array:
        if isinstance(value, _Lanes):
            return value.array
        shape = jnp.shape(value)
        return lax.broadcast_in_dim(value, (*shape, self.active.size), range(len(shape)))

    def run(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        return interpret(closed, inputs, self._equation)

    def _equation(self, eqn: Any, operands: list[Any]) -> Sequence[Any]:
        name, found, flags = eqn.primitive.name, traits(eqn), _flags(operands)
        if not any(flags):
            return apply(eqn, operands)
        if name == "jit" and is_inverse_cholesky(eqn.params["jaxpr"]):
            return self.run(jax.make_jaxpr(by_elimination)(eqn.invars[0].aval), operands)
        if found & CALL:
            return self.run(eqn.params[body(eqn)], operands)
        if name == "while" and is_control_flow(eqn):
            return self._loop(eqn, operands)
        if name == "cond" and is_control_flow(eqn):
            return self._branch(eqn.params["branches"], operands[0], operands[1:])
        if name in ("custom_jvp_call", "custom_vjp_call"):  # nothing is differentiated any more
            results = self.run(eqn.params[body(eqn)], operands)
        elif found & ELEMENTWISE and name != "sharding_constraint":
            results = apply(eqn, [self._spread(o, eqn.outvars[0].aval.shape) for o in operands])
            results = list(map(_Lanes, results))
        elif name in _RULES and (result := _RULES[name](self, *operands, **eqn.params)) is not None:
            results = [_Lanes(result)]
        else:
            arrays = [self.full(o) if flag else o for o, flag in zip(operands, flags, strict=True)]
            axes = [-1 if flag else None for flag in flags]
            results = list(map(_Lanes, jax.vmap(lambda *at: apply(eqn, at), axes, -1)(*arrays)))
        return [_Lanes(self.full(result)) for result in results]

    def _spread(self, value: Any, shape: tuple[int, ...]) -> Array:
        array = self.full(value)
        axes = (*range(array.ndim - 1), len(shape))
        if isinstance(value, _Lanes) and array.size < math.prod(shape) * self.active.size:
            array = self.stored(array)
        return lax.broadcast_in_dim(array, (*shape, self.active.size), axes)

    def _loop(self, eqn: Any, operands: list[Any]) -> list[Any]:
        tested, fixed, start = _parts(eqn, operands)
        test, turn = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        flags = _results_differing(eqn, _flags(operands))

        def arrays(values: Sequence[Any]) -> list[Any]:
            return [self.full(v) if flag else v for v, flag in zip(values, flags, strict=True)]

        def holds(carry: list[Any]) -> Any:
            return self.run(test, [*tested, *_marked(carry, flags)])[0]

        def advanced(block: _Block, carry: list[Any]) -> list[Any]:
            return arrays(block.run(turn, [*fixed, *_marked(carry, flags)]))

        def advance(state: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
            running, carry = state
            carry = _chosen(running, advanced(self._replace(active=running), carry), carry)
            return running & self.full(holds(carry)), carry

        start = arrays(start)
        if not _differing(test, _flags(tested) + flags)[0]:
            return _marked(lax.while_loop(holds, functools.partial(advanced, self), start), flags)
        state = self.active & self.full(holds(start)), start
        return _marked(repeated(lambda state: jnp.any(state[0]), advance, state)[1], flags)

    def _branch(self, branches: Sequence[Any], index: Any, operands: list[Any]) -> list[Any]:
        def taken(block: _Block, branch: Any) -> list[Array]:
            return [self.full(result) for result in block.run(branch, operands)]

        if not isinstance(index, _Lanes):
            found = lax.switch(index, [functools.partial(taken, self, b) for b in branches])
            return list(map(_Lanes, found))
        width = self.active.size
        found = [jnp.zeros((*aval.shape, width), aval.dtype) for aval in branches[0].out_avals]
        for order, k in enumerate(sorted(range(len(branches)), key=lambda k: _long(branches[k]))):
            block = self._replace(active=self.active & (index.array == k))

            def merged(old: list[Array], block: _Block = block, k: int = k) -> list[Array]:
                return _chosen(block.stored(block.active), taken(block, branches[k]), old)

            if _long(branches[k]):
                found = lax.cond(jnp.any(block.active), merged, lambda old: old, found)
            else:
                found = merged(found) if order else taken(block, branches[k])
        return list(map(_Lanes, found))


def _long(branch: Any) -> bool:
    inner = list(equations(branch.jaxpr))
    entries = sum(math.prod(getattr(a.aval, "shape", ())) for eqn in inner for a in eqn.invars)
    return entries > _SHORT_BRANCH or any(traits(eqn) & LOOP for eqn in inner)


def _chosen(mask: Array, new: Sequence[Array], old: Sequence[Array]) -> list[Array]:
    def one(a: Array, b: Array) -> Array:
        return a if a is b else lax.select(lax.broadcast(mask, a.shape[:-1]), a, b)

    return list(map(one, new, old))


def _broadcast(block: _Block, x: _Lanes, *_: Any, **params: Any) -> Array:
    shape, axes = params["shape"], params["broadcast_dimensions"]
    array = x.array
    if array.size < math.prod(shape) * block.active.size:
        array = block.stored(array)
    return lax.broadcast_in_dim(array, (*shape, block.active.size), (*axes, len(shape)))


def _reshape(block: _Block, x: _Lanes, new_sizes: Any, dimensions: Any, **_: Any) -> Array:
    order = dimensions and (*dimensions, len(dimensions))
    return lax.reshape(x.array, (*new_sizes, block.active.size), order)


def _dot(
    block: _Block, lhs: Any, rhs: Any, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Array | None:
    sides = block.full(lhs), block.full(rhs)
    dtype, arranged, shapes = preferred_element_type or jnp.result_type(*sides), [], []
    for side, contracted, batch in zip(sides, *dimension_numbers, strict=True):
        free = [axis for axis in range(side.ndim - 1) if axis not in (*contracted, *batch)]
        groups = [[side.shape[axis] for axis in axes] for axes in (contracted, batch, free)]
        side = jnp.transpose(jnp.asarray(side, dtype), (*contracted, *batch, *free, side.ndim - 1))
        arranged.append(side.reshape(*map(math.prod, groups), block.active.size))
        shapes.append(groups)
    (left, right), shape = arranged, (*shapes[0][1], *shapes[0][2], *shapes[1][2])
    most = _OWN_PRODUCT if all(_flags([lhs, rhs])) else _SHARED_PRODUCT
    if len(left) * math.prod(shape) > most or not jnp.issubdtype(dtype, jnp.floating):
        return None
    if right.shape[2] > 1 and isinstance(lhs, _Lanes):
        left = block.stored(left)
    if left.shape[2] > 1 and isinstance(rhs, _Lanes):
        right = block.stored(right)
    total = _reduce("reduce_sum", left[:, :, :, None] * right[:, :, None], (0,))
    return total.reshape(*shape, block.active.size)


def _reduce(name: str, array: Array, axes: Sequence[int]) -> Array:
    """XLA vectorises a reduction along the instances only if it is short enough to unroll."""
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return getattr(lax, name)(array, axes)
    start, combine = _REDUCERS[name]
    for axis in axes:
        if _UNROLLED < (length := array.shape[axis]) <= _MOST_PIECES * _UNROLLED:
            width = -(-length // -(-length // _UNROLLED))
            pieces = jnp.split(array, list(range(width, length, width)), axis)
            return functools.reduce(combine, [_reduce(name, piece, axes) for piece in pieces])
    return lax.reduce(array, jnp.asarray(start, array.dtype), combine, axes)


# Written plainly, XLA would hand these to a library, whose call costs more than the reduction.
_REDUCERS: dict[str, tuple[float, Any]] = {
    "reduce_sum": (0, lambda a, b: lax.sub(a, lax.neg(b))),
    "reduce_max": (-jnp.inf, lambda a, b: lax.neg(lax.min(lax.neg(a), lax.neg(b)))),
}


def _update(block: _Block, x: Any, update: Any, *starts: Any) -> Array | None:
    """`dynamic_update_slice`, as a choice between the old entries and a single new slice."""
    array, new = block.full(x), block.full(update)
    if not any(_flags(starts)):
        zero = [jnp.zeros_like(starts[0])] if starts else [0]
        return lax.dynamic_update_slice(array, new, [*starts, *zero])
    inside = jnp.ones(array.shape, bool)
    for axis, (start, size, length) in enumerate(zip(starts, new.shape, array.shape, strict=False)):
        if size == 1 < length:
            place = block.stored(jnp.clip(block.full(start), 0, length - 1))
            index = lax.broadcasted_iota(place.dtype, array.shape, axis)
            inside &= index == lax.broadcast(place, array.shape[:-1])
        elif size != length:
            return None
    return lax.select(inside, jnp.broadcast_to(new, array.shape), array)


_RULES: dict[str, Callable[..., Array | None]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda b, *xs, dimension: lax.concatenate(list(map(b.full, xs)), dimension),
    "dot_general": _dot,
    "dynamic_update_slice": _update,
    "reduce_max": lambda _, x, axes, **__: _reduce("reduce_max", x.array, axes),
    "reduce_sum": lambda _, x, axes, **__: _reduce("reduce_sum", x.array, axes),
    "reshape": _reshape,
    "stack": lambda b, *xs, axis: jnp.stack(list(map(b.full, xs)), axis),
    "transpose": lambda _, x, permutation: x.array.transpose(*permutation, len(permutation)),
}
