"""The speed-up of two CPU devices over one: `python -m benchmarks.devices`.

Two workloads are timed: a batch under `jm.shard_batch`, and one `jm.each` problem with its rows
sharded. XLA may spread one device's larger operations over several cores, so one device is timed
twice: held to one core, and free to use two. Each setting has its own process, because the device
count is fixed when JAX starts.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxminimax as jm

SETTINGS = {"1 device, 1 core": (1, 1), "1 device, 2 cores": (1, 2), "2 devices, 2 cores": (2, 2)}
AGREEMENT = 1e-6  # the relative difference in value up to which two settings gave the same answer


def measure(solve: Callable[[Any], jm.Solution], data: Any, repeats: int) -> dict[str, float]:
    solution = solve(data).raise_if_failed()  # compiles
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(solve(data))
        times.append(time.perf_counter() - start)
    return {"seconds": statistics.median(times), "value": float(np.mean(solution.value))}


def workloads(devices: int, batch: int, rows: int, repeats: int) -> dict[str, dict[str, float]]:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    split = NamedSharding(jax.make_mesh((devices,), ("rows",)), PartitionSpec("rows"))

    def small(points: jax.Array) -> jm.Solution:
        return jm.solve(lambda x: ((x - points) ** 2).sum(axis=1), np.zeros(8))

    clouds = jax.device_put(np.random.default_rng(0).normal(size=(batch, 32, 8)), split)
    tall = jm.problems.enclosing_ball(0, n=20, m=rows)
    return {
        f"{batch:,} balls of 32 points in 8 dimensions": measure(
            jm.shard_batch(small), clouds, repeats
        ),
        f"one ball of {rows:,} points in 20 dimensions": measure(
            jax.jit(lambda args: tall.solve(args=args)), jax.device_put(tall.args, split), repeats
        ),
    }


def in_own_process(devices: int, cores: int) -> dict[str, dict[str, float]]:
    def confine() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    command = [sys.executable, "-m", "benchmarks.devices", *sys.argv[1:], f"--devices={devices}"]
    return json.loads(subprocess.check_output(command, preexec_fn=confine))


def main() -> None:
    parser = argparse.ArgumentParser(description="Time two CPU devices against one.")
    parser.add_argument("--batch", type=int, default=8192, help="instances; an even number")
    parser.add_argument("--rows", type=int, default=1_000_000, help="points; an even number")
    parser.add_argument("--repeats", type=int, default=5, help="timings to take the median of")
    parser.add_argument("--devices", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.batch % 2 or options.rows % 2:
        parser.error("--batch and --rows must be even, to be split over two devices")
    if options.devices:
        print(json.dumps(workloads(options.devices, options.batch, options.rows, options.repeats)))
        return
    if not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2:
        parser.error("this needs two cores, and Linux to hold a process to them")

    one_core, two_cores, two_devices = (in_own_process(*setting) for setting in SETTINGS.values())
    print(f"| workload | {' | '.join(SETTINGS)} | speed-up over 1 core | over 1 device, 2 cores |")
    print("| --- " * 6 + "|")
    for name, baseline in one_core.items():
        results = baseline, two_cores[name], two_devices[name]
        np.testing.assert_allclose([r["value"] for r in results], baseline["value"], rtol=AGREEMENT)
        a, b, c = (result["seconds"] for result in results)
        print(f"| {name} | {a:.3f} s | {b:.3f} s | {c:.3f} s | {a / c:.2f}× | {b / c:.2f}× |")


if __name__ == "__main__":
    main()
