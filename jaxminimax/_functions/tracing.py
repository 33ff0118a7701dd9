"""Trace a user's function into a program and the arrays that it reads.

Closed-over values become explicit data, so that they can be differentiated and so that new data
needs no new compilation. The function is traced at every call, so nothing can go stale.
"""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxminimax._base.layout import Layout, check_numbers, check_real, flat, is_array
from jaxminimax._functions.arity import check_arity
from jaxminimax._functions.each import Each
from jaxminimax._functions.program import Draft, Traced, finished
from jaxminimax._jaxpr.interpreter import equations

_NEEDS_VALUE = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)


def trace(function: Any, variables: Layout, args: tuple[Any, ...], name: str) -> Traced:
    """Trace `function(x, *args)`. `name` is for error messages."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of (x, *args), but it is a {type(function).__name__}."
        )
    check_arity(
        function.f if isinstance(function, Each) else function,
        len(args) + 1,
        f"{name} is called as {name}(x, *args) with {len(args)} args",
        " fun, ineq and eq all receive every entry of the tuple `args`.",
    )
    with jax.default_matmul_precision("highest"):  # a GPU would round float32 products to TF32
        return finished(_best_draft(function, variables, args, name), name)


def _best_draft(function: Any, variables: Layout, args: tuple[Any, ...], name: str) -> Draft:
    # An integer is data if the function allows. It may instead be a size, a flag, or the length
    # of a loop, which has a reverse derivative only if that length is known.
    drafts = []
    if any(map(_is_integer, jax.tree.leaves(args))):
        with contextlib.suppress(Exception):  # a fault of the function's own is met again below
            drafts.append(_trace(function, variables, args, name, False))
    if not drafts or _open_loops(drafts[0]):
        drafts.append(_trace_or_explain(function, variables, args, name))
    return min(drafts, key=_open_loops) if drafts[1:] else drafts[0]


def _is_integer(leaf: Any) -> bool:
    return isinstance(leaf, int | np.integer | np.bool_)


def _open_loops(draft: Draft) -> int:
    return sum(eqn.primitive.name == "while" for eqn in equations(draft.closed.jaxpr))


def _is_data(leaf: Any, static_integers: bool) -> bool:
    return is_array(leaf) and not (static_integers and _is_integer(leaf))


def _trace_or_explain(function: Any, variables: Layout, args: tuple[Any, ...], name: str) -> Draft:
    try:
        return _trace(function, variables, args, name, True)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} calls NumPy on a traced value. Use jax.numpy in place of numpy, and "
            "jnp.asarray on a NumPy array before indexing it with a traced value."
        ) from error
    except _NEEDS_VALUE as error:
        raise TypeError(
            f"{name} needs the concrete value of a traced array, as `if`, `max`, `float` and "
            "`math` do. Use jax.numpy (jnp.where for a branch), and return the components "
            "without taking their maximum."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"Raised while tracing {name}(x, *args) with x shaped {variables}.")
        raise


def _trace(
    function: Any, variables: Layout, args: tuple[Any, ...], name: str, static_integers: bool
) -> Draft:
    leaves, structure = jax.tree.flatten(args)
    positions = [i for i, leaf in enumerate(leaves) if _is_data(leaf, static_integers)]
    data = inputs = [leaves[i] for i in positions]
    axes = None
    rows: tuple[int, ...] = ()
    if isinstance(function, Each):
        all_axes, count = _row_axes(function, args, name)
        axes, rows, function = [all_axes[i] for i in positions], (count,), function.f
        inputs = [_one_row(datum, axis) for datum, axis in zip(data, axes, strict=True)]
    layouts = []

    def flattened(x: Array, *values: Any) -> list[Array]:
        given = dict(zip(positions, values, strict=True))
        filled = jax.tree.unflatten(structure, [given.get(i, v) for i, v in enumerate(leaves)])
        result = function(variables.unflatten(x), *filled)
        if result is None:
            raise TypeError(f"{name} returned None. Return a scalar, an array or a pytree of them.")
        check = check_real if name.startswith("ineq") else check_numbers
        check(result, f"The result of {name}")
        if any(jax.typeof(leaf).dtype == bool for leaf in jax.tree.leaves(result)):
            raise TypeError(
                f"{name} returned booleans. Return numbers: for a <= b or a == b, return a - b."
            )
        layouts.append(Layout.of(result, variables.dtype))
        return [_real_rows(leaf, variables.dtype, name) for leaf in jax.tree.leaves(result)]

    x = jax.ShapeDtypeStruct((variables.size,), variables.dtype)
    closed = jax.make_jaxpr(flattened)(x, *inputs)
    result = dataclasses.replace(layouts[0], shapes=tuple(rows + s for s in layouts[0].shapes))
    moduli: frozenset[int] = frozenset()
    if name.startswith("fun"):
        moduli, result = result.paired, dataclasses.replace(result, paired=moduli)
    return Draft(closed, tuple(data), result, None if axes is None else tuple(axes), moduli)


def _real_rows(leaf: Any, dtype: np.dtype, name: str) -> Array:
    """A complex component is one row, its modulus. A complex equation is two."""
    if jnp.iscomplexobj(leaf) and name.startswith("fun"):
        return jax.lax.abs(flat(leaf, np.result_type(dtype, np.complex64)))
    return flat(leaf, dtype, jnp.iscomplexobj(leaf))


def _row_axes(function: Each, args: tuple[Any, ...], name: str) -> tuple[list[int | None], int]:
    """The mapped axis of every leaf of `args`, and the number of rows."""
    axes: list[int | None] = []
    counts = set()

    def visit(axis: int | None, subtree: Any) -> None:
        for leaf in jax.tree.leaves(subtree):
            if axis is not None and not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"{name} is a jm.each over axis {axis} of an entry of args with shape "
                    f"{np.shape(leaf)}. Give a shared argument None in in_axes."
                )
            axes.append(None if axis is None else axis % np.ndim(leaf))
            counts.update([] if axis is None else [np.shape(leaf)[axis]])

    jax.tree.map(visit, function.axes(len(args)), args, is_leaf=lambda axis: axis is None)
    if len(counts) != 1:
        raise ValueError(
            f"{name} is a jm.each, so args must hold mapped arrays with one number of rows; "
            f"found row counts {sorted(counts)}. Check args and in_axes."
        )
    return axes, counts.pop()


def _one_row(datum: Any, axis: int | None) -> Any:
    if axis is None:
        return datum
    shape = np.shape(datum)
    return jax.ShapeDtypeStruct(shape[:axis] + shape[axis + 1 :], jax.typeof(datum).dtype)
