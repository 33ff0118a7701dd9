"""Timing and memory, shared by the benchmarks."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_BUDGET = 1.5  # seconds of repeats for one timing


def median_time(run: Callable[[], float | None]) -> float:
    """The median seconds of a call. A call may return its own time, which then counts."""
    times, deadline = [], time.perf_counter() + _BUDGET
    while not times or time.perf_counter() < deadline:
        start = time.perf_counter()
        own = run()
        times.append(time.perf_counter() - start if own is None else own)
    return statistics.median(times)


def compiled(function: Callable[[Any], Any], data: Any) -> tuple[Any, float, float]:
    """The result of the jitted function, the seconds to trace and compile it, and to run it."""
    data = jax.block_until_ready(jax.device_put(data))
    jitted = jax.jit(function)
    start = time.perf_counter()
    jitted.lower(data).compile()
    compile_time = time.perf_counter() - start
    result = jax.block_until_ready(jitted(data))
    return result, compile_time, median_time(lambda: _wait(jitted(data)))


def _wait(result: Any) -> None:
    jax.tree.leaves(result)[0].block_until_ready()  # all results of one call are ready together


def peak_megabytes() -> float:
    """The most memory that this process has held, on the host."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    """So that no measurement inherits caches or a memory peak from another."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, initializer=_start) as pool:
        return pool.submit(function, *args).result()


def _start() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(0.0)  # starts the backend, which is no part of a compilation
