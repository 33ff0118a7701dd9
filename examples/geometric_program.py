"""Power control as a geometric program: make the worst radio link as good as it can be.

A link's interference and noise over its signal is a posynomial in the transmitters' powers. In the
logarithms of the powers, its logarithm is a convex log-sum-exp, and so is that of the total power.
The weights say how much each link costs the others: a 1% stronger signal on link i improves the
optimum by weights[i] percent.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxminimax as jm

LINKS, NOISE, BUDGET = 6, 0.05, 6.0


def log_noise_to_signal(log_powers: Array, gains: Array) -> Array:
    """gains[i, j] is the gain from transmitter j to receiver i."""
    direct, powers = jnp.diag(gains), jnp.exp(log_powers)
    return jnp.log((gains - jnp.diag(direct)) @ powers + NOISE) - jnp.log(direct) - log_powers


def over_budget(log_powers: Array, gains: Array) -> Array:
    return jax.nn.logsumexp(log_powers) - jnp.log(BUDGET)


def main(figure_path: Path) -> tuple[np.ndarray, jm.Solution]:
    rng = np.random.default_rng(0)
    gains = rng.exponential(0.03, size=(LINKS, LINKS))
    np.fill_diagonal(gains, rng.uniform(0.3, 2, size=LINKS))
    equal = jnp.full(LINKS, np.log(BUDGET / LINKS))

    solution = jm.solve(log_noise_to_signal, equal, gains, ineq=over_budget).raise_if_failed()

    decibels = -10 / np.log(10)
    before = decibels * log_noise_to_signal(equal, jnp.asarray(gains))
    after = decibels * solution.components
    print(f"worst link: {before.min():.2f} dB with equal powers, now {after.min():.2f} dB")
    print("powers ", np.exp(solution.x).round(3))
    print("weights", np.round(solution.weights, 3))
    print(f"1% more total power improves every link by {solution.ineq_multipliers:.2f}%")

    figure = Figure((9, 3), layout="constrained")
    (quality, powers, weights), links = figure.subplots(1, 3), np.arange(LINKS)
    quality.bar(links - 0.2, before, 0.4, color="0.7", label="equal powers")
    quality.bar(links + 0.2, after, 0.4, label="optimal powers")
    quality.set(xlabel="link", xticks=links, ylabel="SINR in dB")
    powers.bar(links, np.exp(solution.x))
    powers.set(xlabel="link", xticks=links, ylabel="power")
    weights.bar(links, solution.weights)
    weights.set(xlabel="link", xticks=links, ylabel="dual weight")
    figure.legend(loc="outside upper left", ncols=2)
    figure.savefig(figure_path)
    return gains, solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = Path(sys.argv[1] if len(sys.argv) > 1 else "results/figures")
    figures.mkdir(parents=True, exist_ok=True)
    main(figures / "geometric_program.png")
    print(f"The figure is in {figures}.")
