"""How the library's own code is traced, and how many compilations are kept."""

import collections
import contextlib
import contextvars
import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.extend import core

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# A compiled solve holds tens of megabytes, and JAX would keep thousands of them.
KEPT_COMPILATIONS = 64
QUICK_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 4,  # each of the default 32 parts has a fixed cost
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}
PROPER_COST = 2.0  # the time to compile the optimised program, over that of the quick one

_quick = contextvars.ContextVar("quick", default=False)


class Recent(Generic[T]):
    """A cache that keeps the entries that were used last."""

    def __init__(self, size: int) -> None:
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()
        self._size, self._lock = size, threading.Lock()

    def get(
        self, key: Hashable, make: Callable[[], T], valid: Callable[[T], bool] | None = None
    ) -> T:
        """The entry for `key`, which is made if it is missing or not `valid`."""
        with self._lock:
            entry = self._entries.get(key)
        if entry is None or (valid is not None and not valid(entry)):
            entry = make()
        with self._lock:
            self._entries.pop(key, None)
            self._entries[key] = entry
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        return entry


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """The settings that the library is written for, whatever the caller's are.

    By default a GPU would round float32 products to TF32.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


def traced_once(function: Callable[..., T], *args: Any) -> tuple[Callable[..., T], T]:
    """`function` for arrays like `args`, without tracing it again, and zeros like its result."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def call(*given: Any) -> T:
        return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(closed)(*given))

    return call, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def repeated(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for a long body and a condition that reads one entry of the state.

    XLA would take that entry for a counter, and copy all that it depends on in each of several
    passes. It gives up at once on a condition that reads two.
    """
    return jax.lax.while_loop(
        lambda last: condition(last[0]) & (last[1] > 0),
        lambda last: (body(last[0]), last[1] - 1),
        (start, np.int32(np.iinfo(np.int32).max)),
    )[0]


def is_eager(tree: Any) -> bool:
    """Whether a call with these arguments is outside every JAX transformation."""
    leaves = jax.tree.leaves((tree, jax.lax.stop_gradient(0.0)))
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def is_quick() -> bool:
    """Whether what is being traced will be compiled quickly, and not to run fast."""
    return _quick.get()


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except (RuntimeError, ValueError, TypeError):
            return False
        return True

    if known(QUICK_OPTIONS):
        return QUICK_OPTIONS
    return {name: value for name, value in QUICK_OPTIONS.items() if known({name: value})}


class _Versions:
    """A function for one structure of its arguments, compiled quickly and properly.

    JAX's caches last as long as the function that they are for, so each version has its own.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.traces = function, 0
        self.credit = 0.0  # seconds that the quick version may still run for
        self.proper = jax.jit(self._traceable(False))

    @functools.cached_property
    def quick(self) -> Any:
        return jax.jit(self._traceable(True), compiler_options=_quick_options())

    def _traceable(self, quick: bool) -> Callable[..., Any]:
        @functools.wraps(self.function)
        def traced(*args: Any) -> Any:
            self.traces += quick
            token = _quick.set(quick)
            try:
                with own_arithmetic():
                    return self.function(*args)
            finally:
                _quick.reset(token)

        return traced

    def eagerly(self, *args: Any) -> Any:
        if self.credit < 0:
            return self.proper(*args)
        traces, start = self.traces, time.perf_counter()
        result = jax.block_until_ready(self.quick(*args))
        seconds = time.perf_counter() - start
        self.credit += PROPER_COST * seconds if self.traces > traces else -seconds
        return result


def compiled(function: F, large: Callable[..., bool] | None = None) -> F:
    """`jax.jit` under `own_arithmetic`, for the most recent structures of the arguments.

    An eager call on a CPU first gets a quickly compiled program, unless it is `large(*args)`. The
    optimised one replaces it once it has run for about as long as compiling that takes.
    """
    recent: Recent[_Versions] = Recent(KEPT_COMPILATIONS)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        versions = recent.get(jax.tree.structure(args), lambda: _Versions(function))
        small = large is not None and not large(*args)
        quickly = small and is_eager(args) and jax.default_backend() == "cpu"
        return (versions.eagerly if quickly else versions.proper)(*args)

    return cast(F, call)
