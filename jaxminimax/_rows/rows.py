"""Flat vector functions of a flat x, with the cheapest route to their derivatives."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxminimax._base.layout import join, split
from jaxminimax._functions.modes import prefers_reverse
from jaxminimax._functions.program import Program, Traced
from jaxminimax._jaxpr.degree import NONLINEAR
from jaxminimax._rows import structure


@dataclasses.dataclass(frozen=True)
class Rows:
    """A function from n numbers to `size` numbers.

    Attributes:
        values: x -> (size,).
        size: the number of rows.
        degree: at most 1 if the rows are known to be affine, 2 if quadratic.
        linearize: x -> (values, Jacobian).
        hessian: (x, multipliers) -> the Hessian of multipliers . values.
        take: indices -> those rows alone, if they are cheaper than the whole; else None.
        bulk: how many numbers the rows read besides x.
        opaque: whether JAX cannot form their Hessian.
    """

    values: Callable[[Array], Array]
    size: int
    degree: int
    linearize: Callable[[Array], tuple[Array, Array]]
    hessian: Callable[[Array, Array], Array]
    take: Callable[[Array], "Rows"] | None = None
    bulk: int = 0
    opaque: bool = False

    def __call__(self, x: Array) -> Array:
        return self.values(x)

    def hoisted(self, x: Array) -> "Rows":
        """The same rows, with a constant Jacobian computed now and not in every step."""
        if self.degree > 1 or not self.size:
            return self
        jacobian = self.linearize(x)[1]
        return dataclasses.replace(self, linearize=lambda y: (self.values(y), jacobian))


def from_function(
    values: Callable[[Array], Array],
    size: int,
    degree: int = NONLINEAR,
    reverse: bool = False,
    by_autodiff: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Rows:
    """Rows differentiated along their structure, or else by autodiff.

    Autodiff runs in the mode that suits the shape unless `reverse`, or as `by_autodiff` does it.
    """

    def linearize(x: Array) -> tuple[Array, Array]:
        with contextlib.suppress(structure.Unstructured):
            return structure.linearize(values, x)
        if by_autodiff is not None:
            return by_autodiff(x)
        mode = jax.jacrev if reverse or size <= x.size else jax.jacfwd
        jacobian, result = mode(lambda y: (values(y),) * 2, has_aux=True)(x)
        return result, jacobian

    def hessian(x: Array, multipliers: Array) -> Array:
        if degree <= 1:
            return jnp.zeros((x.size, x.size), x.dtype)
        with contextlib.suppress(structure.Unstructured):
            return structure.hessian(values, x, multipliers)
        mode = jax.jacrev if reverse else jax.jacfwd
        return mode(lambda y: jax.vjp(values, y)[1](multipliers)[0])(x)

    return Rows(values, size, degree, linearize, hessian)


def affine(matrix: Array, offset: Array, origin: Array | None = None) -> Rows:
    """The rows matrix @ (x - origin) + offset."""

    def values(x: Array) -> Array:
        return matrix @ (x if origin is None else x - origin) + offset

    return dataclasses.replace(
        from_function(values, offset.size, 1),
        linearize=lambda x: (values(x), matrix),
        take=lambda index: affine(matrix[index], offset[index], origin),
    )


EMPTY = Rows(
    values=lambda x: jnp.zeros(0, x.dtype),
    size=0,
    degree=0,
    linearize=lambda x: (jnp.zeros(0, x.dtype), jnp.zeros((0, x.size), x.dtype)),
    hessian=lambda x, _: jnp.zeros((x.size, x.size), x.dtype),
)


def stack(parts: Sequence[Rows]) -> Rows:
    """Several functions' rows, one after another."""
    parts = [part for part in parts if part.size]
    if len(parts) < 2:
        return parts[0] if parts else EMPTY
    sizes = [part.size for part in parts]

    def linearize(x: Array) -> tuple[Array, Array]:
        values, jacobians = zip(*[part.linearize(x) for part in parts], strict=True)
        return join(list(values)), join(list(jacobians))

    def hessian(x: Array, multipliers: Array) -> Array:
        pairs = zip(parts, split(multipliers, sizes), strict=True)
        return sum((p.hessian(x, m) for p, m in pairs if p.degree > 1), EMPTY.hessian(x, x))

    degree = max(part.degree for part in parts)
    return Rows(
        lambda x: join([p(x) for p in parts]),
        sum(sizes),
        degree,
        linearize,
        hessian,
        bulk=sum(p.bulk for p in parts),
        opaque=any(p.opaque for p in parts),
    )


def _times(signs: Array | float, values: Array) -> Array:
    """signs * values, with padding left as it is."""
    return jnp.where(values == -jnp.inf, values, signs * values)


def either(flag: Array, if_true: Callable[[], Rows], if_false: Rows) -> Rows:
    """Two forms of the same rows, of which only one is built and evaluated."""

    def chosen(name: str) -> Any:
        return lambda *at: jax.lax.cond(
            flag, lambda: getattr(if_true(), name)(*at), lambda: getattr(if_false, name)(*at)
        )

    methods = {name: chosen(name) for name in ("values", "linearize", "hessian")}
    if not if_false.size:
        return if_false
    return Rows(size=if_false.size, degree=if_false.degree, bulk=if_false.bulk, **methods)


def both_signs(rows: Rows) -> Rows:
    """The rows f and then -f, whose maximum is max |f|."""

    def double(values: Array) -> Array:
        return jnp.concatenate([values, _times(-1.0, values)])

    def linearize(x: Array) -> tuple[Array, Array]:
        values, jacobian = rows.linearize(x)
        return double(values), jnp.concatenate([jacobian, -jacobian])

    def take(index: Array) -> Rows:
        assert rows.take is not None
        return _signed(rows.take(index % rows.size), index >= rows.size)

    return Rows(
        lambda x: double(rows(x)),
        2 * rows.size,
        rows.degree,
        linearize,
        lambda x, weights: rows.hessian(x, weights[: rows.size] - weights[rows.size :]),
        take if rows.take else None,
        rows.bulk,
        rows.opaque,
    )


def _signed(rows: Rows, negate: Array) -> Rows:
    def signs(x: Array) -> Array:
        return jnp.where(negate, -1, 1).astype(x.dtype)

    def linearize(x: Array) -> tuple[Array, Array]:
        values, jacobian = rows.linearize(x)
        return _times(signs(x), values), signs(x)[:, None] * jacobian

    return Rows(
        lambda x: _times(signs(x), rows(x)),
        rows.size,
        rows.degree,
        linearize,
        lambda x, weights: rows.hessian(x, signs(x) * weights),
        opaque=rows.opaque,
    )


def widened(rows: Rows, n: int) -> Rows:
    """The same rows as functions of a longer vector, of which they read the first n entries."""

    def linearize(z: Array) -> tuple[Array, Array]:
        values, jacobian = rows.linearize(z[:n])
        return values, jnp.pad(jacobian, ((0, 0), (0, z.size - n)))

    def hessian(z: Array, multipliers: Array) -> Array:
        return jnp.pad(rows.hessian(z[:n], multipliers), (0, z.size - n))

    return dataclasses.replace(
        rows, values=lambda z: rows(z[:n]), linearize=linearize, hessian=hessian, take=None
    )


def from_traced(traced: Traced) -> Rows:
    """The rows of a user's function. Their derivatives are traced once, for all who ask."""
    program, data = traced.program, tuple(traced.data)
    if not program.result.size:
        return EMPTY
    linearize, hessian = program.once(
        "derivatives",
        lambda: (
            jax.jit(lambda x, data: _rows(program, data).linearize(x)),
            jax.jit(lambda x, weights, data: _rows(program, data).hessian(x, weights)),
        ),
    )
    return dataclasses.replace(
        _rows(program, data),
        linearize=lambda x: linearize(x, data),
        hessian=lambda x, weights: hessian(x, weights, data),
        bulk=sum(jnp.size(datum) for datum in data),
        opaque=program.opaque,
    )


def _rows(program: Program, data: tuple[Any, ...]) -> Rows:
    reverse = prefers_reverse(program.primitives)
    if program.axes is None:
        size = program.result.size
        return from_function(lambda x: join(program(x, *data)), size, program.degree, reverse)
    # Each of the `count` rows of an `each`'s data gives `width` components.
    axes, pairs = (None, *program.axes), list(zip(data, program.axes, strict=True))
    count = next(jnp.shape(datum)[axis] for datum, axis in pairs if axis is not None)
    width = program.result.size // program.result.shapes[0][0]

    def values(x: Array) -> Array:
        return join([leaf.reshape(-1) for leaf in jax.vmap(program, axes)(x, *data)])

    def linearize(x: Array) -> tuple[Array, Array]:
        mode = jax.jacrev if reverse or width <= x.size else jax.jacfwd
        one = mode(lambda *inputs: (program(*inputs),) * 2, has_aux=True)
        jacobians, leaves = jax.vmap(one, axes)(x, *data)
        return (
            join([leaf.reshape(-1) for leaf in leaves]),
            join([jacobian.reshape(-1, x.size) for jacobian in jacobians]),
        )

    def take(index: Array) -> Rows:
        places = index // width if width > 1 else index
        rows = tuple(d if a is None else jnp.take(d, places, a, mode="clip") for d, a in pairs)
        subset = dataclasses.replace(from_traced(Traced(rows, program)), bulk=0)
        if width == 1:
            return subset
        return _picked(subset, jnp.arange(index.size, dtype=index.dtype) * width + index % width)

    return dataclasses.replace(
        from_function(values, count * width, program.degree, reverse, linearize),
        take=take if len(program.result.shapes) == 1 else None,
    )


def _picked(rows: Rows, index: Array) -> Rows:
    def linearize(x: Array) -> tuple[Array, Array]:
        values, jacobian = rows.linearize(x)
        return values[index], jacobian[index]

    def hessian(x: Array, multipliers: Array) -> Array:
        return rows.hessian(x, jnp.zeros(rows.size, x.dtype).at[index].add(multipliers))

    return Rows(
        lambda x: rows(x)[index], index.size, rows.degree, linearize, hessian, opaque=rows.opaque
    )
