"""Time, memory and warm starts as the sizes grow tenfold: python -m benchmarks.scaling."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxminimax as jm
from benchmarks.measure import compiled, duration, in_fresh_process, median_times, peak_megabytes

Instance = jm.problems.Instance
DRIFT = 1e-3  # the relative change in the data before a warm start


def _chain(x: Array, centres: Array) -> Array:
    return (x - centres) ** 2 + (x - jnp.roll(x, 1)) ** 2 / 10 + jnp.mean(x**2)


def chain(n: int) -> Instance:
    """n coupled components in n variables, at O(n) for an evaluation."""
    return Instance(_chain, np.zeros(n), (np.random.default_rng(0).normal(size=n),))


def balls(count: int) -> Instance:
    one = jm.problems.enclosing_ball(0, n=8, m=32)
    points = np.random.default_rng(0).normal(size=(count, 32, 8))
    return Instance(one.fun, np.zeros((count, 8)), (points,))


class Series(NamedTuple):
    make: Callable[[int], Instance]
    sizes: tuple[int, ...]
    batched: bool = False


def _family(name: str, varied: str, **fixed: int) -> Callable[[int], Instance]:
    return lambda size: jm.problems.FAMILIES[name](0, **fixed, **{varied: size})


SERIES = {
    "dense, by n": Series(_family("quadratics", "n", m=50), (10, 100, 1000)),
    "ball with n = 20, by m": Series(_family("enclosing_ball", "m", n=20), (10**4, 10**5, 10**6)),
    "chebyshev, by m": Series(_family("chebyshev", "m", n=40), (2000, 20_000, 200_000)),
    "groups, by rows": Series(_family("logistic_groups", "rows"), (50, 500, 5000)),
    "wide, by n": Series(_family("separable", "n", m=10), (10**4, 10**5, 10**6)),
    "wide-groups, by n": Series(_family("logistic_groups", "n", m=10, rows=200), (5000, 50_000)),
    "chain, by n = m": Series(chain, (5000, 50_000)),
    "batch, by instances": Series(balls, (205, 2048, 20_480), batched=True),
}


def measure(name: str, size: int) -> dict[str, Any]:
    series = SERIES[name]
    problem = jax.device_put(series.make(size))

    def solve(problem: Instance, warm: jm.Solution | None = None) -> jm.Solution:
        return problem.solve(warm_start=warm)

    if series.batched:
        solve = jax.vmap(solve)
    solution, _, run = compiled(solve, problem)
    row = {
        "seconds": median_times({name: run})[name],
        "steps": float(np.mean(solution.raise_if_failed().steps)),
        "megabytes": peak_megabytes(),
    }
    # Only the last argument drifts: the others are matrices whose structure matters.
    *kept, last = problem.args
    last = last * (1 + DRIFT * np.random.default_rng(1).normal(size=last.shape))
    moved = jax.tree.unflatten(jax.tree.structure(problem), [problem.x0, *kept, last])
    cold, warm = (jax.jit(solve)(moved, start).raise_if_failed() for start in (None, solution))
    return row | {"cold": float(np.mean(cold.steps)), "warm": float(np.mean(warm.steps))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("results/scaling.png"))
    options = parser.parse_args()
    figure = Figure((7.5, 4.5), layout="constrained")
    axes = figure.subplots()
    print("| problem | size | time | steps | peak memory | steps after a drift, warm and cold |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name, series in SERIES.items():
        seconds = []
        for size in series.sizes:
            row = in_fresh_process(functools.partial(measure, name), size)
            seconds.append(row["seconds"])
            cells = f"{duration(row['seconds'])} | {row['steps']:.4g} | {row['megabytes']:.0f} MB"
            warm = f"{row['warm']:.4g} and {row['cold']:.4g}"
            print(f"| {name} | {size:,} | {cells} | {warm} |", flush=True)
        axes.loglog(series.sizes, seconds, "o-", label=name)
    axes.loglog([1e3, 1e6], [2e-4, 2e-1], ":", color="gray", label="linear growth")
    axes.set(xlabel="size", ylabel="seconds for a solve")
    figure.legend(loc="outside right upper")
    options.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.figure)
    print(f"\nThe figure is {options.figure}")


if __name__ == "__main__":
    main()
