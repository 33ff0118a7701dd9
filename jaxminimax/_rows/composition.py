"""Split rows into their affine front and the rest, as a loss of residuals splits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxminimax._base.layout import join, split
from jaxminimax._base.numerics import irregular, positive_or, ratio
from jaxminimax._jaxpr.degree import degree
from jaxminimax._jaxpr.interpreter import has_effects, inlined, interpret
from jaxminimax._jaxpr.primitives import SCATTERS, SUMS, traits
from jaxminimax._rows.rows import Rows, affine, from_function

_ENTRIES = 1_000_000  # of the front's Jacobian, beyond which it must be no larger than the data


class AffineComposition(NamedTuple):
    """The rows are rest(inputs(x)), with affine `inputs`. `rest` is None for affine rows.

    `penalised` marks the inputs that are single variables, which `rest` squares as a ridge does.
    `sample(x, k)` has every k-th input.
    """

    inputs: Rows
    rest: Callable[[Array], Array] | None
    sample: Callable[[Array, int], Array]
    penalised: np.ndarray | None = None

    def behind(self, rows: Rows, matrix: Array, offset: Array) -> Rows:
        """The rows with other inputs."""
        rest = self.rest
        if rest is None:
            return affine(matrix, offset) if rows.size else rows
        return from_function(lambda y: rest(matrix @ y + offset), rows.size, rows.degree)

    def row_weights(self, offset: Array, jacobian: Array, x: Array) -> Array:
        """1 for a combination. A penalised variable's row gets the root of its curvature at x."""
        rest, penalised = self.rest, self.penalised
        assert rest is not None and penalised is not None
        single, move = jnp.where(penalised[:, None], jacobian, 0), irregular(x.size, x.dtype)
        probe = jnp.where(penalised, single @ move, irregular(offset.size, x.dtype))
        slopes = jax.grad(lambda inputs: jnp.sum(rest(inputs)))
        image = jax.jvp(slopes, (offset + jacobian @ x,), (probe,))[1]
        usual = jnp.mean(jnp.abs(ratio(image, jnp.abs(probe))), where=~penalised)
        roots = jnp.sqrt(ratio(jnp.abs(image @ single / move), usual))
        weights = ratio(jnp.abs(single) @ roots, jnp.sum(single**2, axis=1))
        return jnp.where(penalised, positive_or(weights, jnp.finfo(x.dtype).tiny ** 0.4), 1)

    def forces(self, inputs: Array, multipliers: Array) -> Array:
        """The multipliers, as those of the inputs."""
        return multipliers if self.rest is None else jax.vjp(self.rest, inputs)[1](multipliers)[0]


def as_composition(rows: Rows, x: Array, ridge: bool = False) -> AffineComposition | None:
    """None unless every nonlinear step reads the variables through combinations of them.

    With `ridge`, a fit with at least as many combinations as variables may also square them singly.
    """
    if rows.degree <= 1:
        return AffineComposition(rows, None, lambda x, stride: rows(x)[::stride])
    if rows.opaque:
        return None
    closed = inlined(rows.values, x)
    jaxpr, known = closed.jaxpr, {closed.jaxpr.invars[0]: 1}
    if has_effects(jaxpr):
        return None
    degree(jaxpr, known)

    def affine_among(atoms: Any) -> list[Any]:
        return [a for a in atoms if isinstance(a, core.Var) and known.get(a) == 1]

    mixed: set[Any] = set()
    others, read = [], affine_among(jaxpr.outvars)
    unsquared = set(read)
    for eqn in jaxpr.eqns:
        operands = affine_among(eqn.invars)
        if not affine_among(eqn.outvars):
            others.append(eqn)
            read += operands
            curved = any(known.get(a, 0) > 1 for a in eqn.invars if isinstance(a, core.Var))
            if curved or mixed.intersection(operands) or known.get(eqn.outvars[0]) != 2:
                unsquared.update(operands)
        elif (
            traits(eqn) & (SUMS | SCATTERS) == SUMS
            or len(operands) > 1
            or mixed.intersection(operands)
        ):
            mixed.update(eqn.outvars)
    read = list(dict.fromkeys(read))
    sizes = [var.aval.size for var in read]
    if not read or not mixed.issuperset(unsquared) or any(v.aval.dtype != x.dtype for v in read):
        return None
    penalised = np.repeat([var not in mixed for var in read], sizes)
    if penalised.any() and not (ridge and np.sum(~penalised) >= x.size):
        return None
    if sum(sizes) * x.size > max(_ENTRIES, rows.bulk):
        return None

    def inputs(x: Array, stride: int = 1) -> Array:
        found = interpret(core.ClosedJaxpr(jaxpr.replace(outvars=read), closed.consts), [x])
        return join([jnp.ravel(value)[::stride] for value in found])

    def rest(flat: Array) -> Array:
        given = [u.reshape(var.aval.shape) for u, var in zip(split(flat, sizes), read, strict=True)]
        remainder = jaxpr.replace(invars=read, eqns=others)
        return interpret(core.ClosedJaxpr(remainder, closed.consts), given)[0]

    affine_part = from_function(inputs, sum(sizes), 1)
    return AffineComposition(affine_part, rest, inputs, penalised if penalised.any() else None)
