"""What can be read off a function's jaxpr."""

from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend import core

NONLINEAR = 3  # the degree of anything that is not known to be at most quadratic

_LINEAR = frozenset(
    [
        "add",
        "add_any",
        "sub",
        "neg",
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "expand_dims",
        "transpose",
        "rev",
        "slice",
        "concatenate",
        "stack",
        "unstack",
        "split",
        "pad",
        "reduce_sum",
        "cumsum",
        "copy",
        "copy_p",
        "tile",
        "real",
        "imag",
        "fft",
    ]
)
# Linear in these operands, as long as the others (indices, conditions) are constant.
_LINEAR_IN = {
    "select_n": slice(1, None),
    "gather": slice(0, 1),
    "dynamic_slice": slice(0, 1),
    "dynamic_update_slice": slice(0, 2),
    "scatter": slice(0, None, 2),
    "scatter-add": slice(0, None, 2),
    "div": slice(0, 1),
}
_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})


def equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """Every equation, those inside calls, loops and branches included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from equations(inner)


def degree(jaxpr: core.Jaxpr) -> int:
    """A bound on the polynomial degree of the outputs in the first input, at most NONLINEAR."""
    inputs = [1] + [0] * (len(jaxpr.invars) - 1)
    return max(_degrees(jaxpr, inputs), default=0)


def _degrees(jaxpr: core.Jaxpr, inputs: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [0 if isinstance(a, core.Literal) else known.get(a, 0) for a in atoms]

    for eqn in jaxpr.eqns:
        operands = read(eqn.invars)
        if eqn.primitive.name == "jit":
            results = _degrees(eqn.params["jaxpr"].jaxpr, operands)
        else:
            results = [min(_degree_of(eqn, operands), NONLINEAR)] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _degree_of(eqn: Any, operands: list[int]) -> int:
    name = eqn.primitive.name
    if not any(operands):
        return 0
    if name in _LINEAR or (name == "convert_element_type" and eqn.params["new_dtype"].kind in "fc"):
        return max(operands)
    if name in _LINEAR_IN and sum(operands[_LINEAR_IN[name]]) == sum(operands):
        return max(operands)
    if name in _BILINEAR:
        return sum(operands)
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and eqn.params["y"] >= 0:
        return eqn.params["y"] * operands[0]
    return NONLINEAR
