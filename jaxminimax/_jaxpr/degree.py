"""How a jaxpr depends on its first input: as a polynomial of some degree, or only through steps."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from jaxminimax._jaxpr.interpreter import has_effects, inexact, interpret, scan_carry
from jaxminimax._jaxpr.primitives import BILINEAR, CALL, LINEAR, STEP, traits, value_operands

NONLINEAR = 3  # the degree of anything that is not known to be at most quadratic
_SLOPED, _STEPPED = 1, 2  # bits: some entries depend on the input with a slope, or by steps alone


def degree(jaxpr: core.Jaxpr, found: dict[Any, int] | None = None) -> int:
    """A bound on the degree of the outputs, at most NONLINEAR. `found` gains each variable's."""
    return max(degrees(jaxpr, _first_input(jaxpr), found), default=0)


def degrees(
    jaxpr: core.Jaxpr, inputs: Sequence[int], found: dict[Any, int] | None = None
) -> list[int]:
    """That of each output, for inputs of these degrees."""
    if has_effects(jaxpr):  # a value can then bypass the operands
        return [NONLINEAR] * len(jaxpr.outvars)

    def rule(eqn: Any, operands: list[int]) -> list[int]:
        if eqn.primitive.name == "scan":
            results = _of_scan(eqn, operands)
        else:
            results = [min(_degree(eqn, operands), NONLINEAR)] * len(eqn.outvars)
        if found is not None:
            found.update(zip(eqn.outvars, results, strict=True))
        return results

    return interpret(jaxpr, inputs, rule, enter=CALL, constant=lambda _: 0)


def _of_scan(eqn: Any, operands: list[int]) -> list[int]:
    """The carry's degrees are raised until a turn of the loop raises them no further."""
    begin, end = scan_carry(eqn)
    while True:
        results = degrees(eqn.params["jaxpr"].jaxpr, operands)
        carried = list(map(max, operands[begin:end], results))
        if carried == operands[begin:end]:
            return carried + results[end - begin :]
        operands = operands[:begin] + carried + operands[end:]


def has_only_steps(jaxpr: core.Jaxpr) -> bool:
    """Whether some entries of an output depend on the first input, yet have no slope anywhere."""
    if has_effects(jaxpr):
        return False

    def rule(eqn: Any, operands: list[int]) -> list[int]:
        sloped, stepped = (any(kind & bit for kind in operands) for bit in (_SLOPED, _STEPPED))
        if eqn.primitive.name in ("concatenate", "reshape", "stack"):  # all entries stay apart
            return [sloped * _SLOPED | stepped * _STEPPED]
        smooth = inexact(eqn.outvars) if sloped and not traits(eqn) & STEP else []
        otherwise = _STEPPED if sloped or stepped else 0
        return [_SLOPED if i in smooth else otherwise for i in range(len(eqn.outvars))]

    kinds = interpret(jaxpr, _first_input(jaxpr), rule, enter=CALL, constant=lambda _: 0)
    return any(kind & _STEPPED for kind in kinds)


def _first_input(jaxpr: core.Jaxpr) -> list[int]:
    return [1] + [0] * (len(jaxpr.invars) - 1)


def _degree(eqn: Any, operands: list[int]) -> int:
    name = eqn.primitive.name
    if not any(operands):
        return 0
    if traits(eqn) & LINEAR and sum(operands[i] for i in value_operands(eqn)) == sum(operands):
        return max(operands)
    if traits(eqn) & BILINEAR:
        return sum(operands)
    if name == "square":
        return 2 * operands[0]
    if name == "integer_pow" and eqn.params["y"] >= 0:
        return eqn.params["y"] * operands[0]
    if name == "ne" and eqn.invars[0] is eqn.invars[1] and operands[0] < NONLINEAR:
        return 0  # `isnan`: a polynomial is NaN only where its coefficients are
    return NONLINEAR
