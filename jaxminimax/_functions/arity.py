"""Name a function that cannot take its arguments, before JAX traces it."""

import inspect
from collections.abc import Callable
from typing import Any


def check_arity(function: Callable[..., Any], count: int, usage: str, advice: str = "") -> None:
    """`usage` says how the function is called, with `count` arguments in all."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * count)
    except TypeError as error:
        raise TypeError(f"{usage}, but its signature is {signature}: {error}.{advice}") from None
