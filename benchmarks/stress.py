"""Count right and wrong verdicts on generated problems: python -m benchmarks.stress."""

import argparse
import collections
import warnings
from collections.abc import Callable

import jax
import numpy as np

import jaxminimax as jm
from benchmarks import epigraph
from benchmarks.planted import FAMILIES, Case, error, generate

SIZES = (3, 8, 20)


def _ours(problem: jm.problems.Instance) -> epigraph.Answer:
    sol = problem.solve()
    return epigraph.Answer(np.asarray(sol.x), jm.Status(int(sol.status)))


SOLVERS: dict[str, Callable[[jm.problems.Instance], epigraph.Answer]] = {
    "jaxminimax": _ours,
    "SLSQP": lambda problem: epigraph.slsqp(epigraph.Epigraph(problem), 1e-9),
    "IPOPT": lambda problem: epigraph.ipopt(epigraph.Epigraph(problem), 1e-9),
}


def judge(case: Case, answer: epigraph.Answer) -> str:
    """ "right", "wrong" (a false claim of success), or "missed" (any other verdict)."""
    if answer.verdict == jm.Status.SOLVED:
        true = case.verdict == jm.Status.SOLVED and error(case, answer.x) <= 1
        return "right" if true else "wrong"
    return "right" if answer.verdict == case.verdict else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=152, help="for each family and size")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=list(SOLVERS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    def line(name: str, counts: dict[str, collections.Counter[str]]) -> None:
        size = next(iter(counts.values())).total()
        cells = [f"{c['right'] / size:.2%} | {c['wrong']}" for c in counts.values()]
        print(f"| {name} | {size} | {' | '.join(cells)} |", flush=True)

    print("| family | problems |" + "".join(f" {s} right | wrong |" for s in options.solvers))
    print("| --- | ---: |" + " ---: | ---: |" * len(options.solvers))
    totals = {name: collections.Counter[str]() for name in options.solvers}
    failures = []
    for family in FAMILIES:
        counts = {name: collections.Counter[str]() for name in options.solvers}
        for n in SIZES:
            for seed in range(options.first_seed, options.first_seed + options.seeds):
                case = generate(family, n, seed)
                for name in options.solvers:
                    answer = SOLVERS[name](case.instance)
                    counts[name][outcome := judge(case, answer)] += 1
                    totals[name][outcome] += 1
                    if name == "jaxminimax" and outcome != "right":
                        failures.append(f"{family.name}, n={n}, seed {seed}: {answer.verdict.name}")
        line(family.name, counts)
        jax.clear_caches()
    line("**all**", totals)
    print("", *failures, sep="\n")


if __name__ == "__main__":
    main()
