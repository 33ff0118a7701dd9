"""The best uniform polynomial approximation to 1 / (1.2 - t) on [-1, 1].

By Chebyshev's theorem, the error of the best polynomial of degree d reaches its largest magnitude
at d + 2 points with alternating signs. Those are the points that get a weight.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxminimax as jm
from jaxminimax import plot

DEGREE = 6


def error(coefficients: Array, basis: np.ndarray, target: np.ndarray) -> Array:
    return basis @ coefficients - target


def main(figure_path: Path) -> jm.Solution:
    t = -np.cos(np.linspace(0, np.pi, 1001))
    args = np.polynomial.chebyshev.chebvander(t, DEGREE), 1 / (1.2 - t)

    solution = jm.solve(error, np.zeros(DEGREE + 1), args, absolute=True).raise_if_failed()

    least_squares = error(jnp.linalg.lstsq(*args)[0], *args)
    print(f"largest error {solution.value:.6f}; of least squares {np.abs(least_squares).max():.6f}")
    for i in np.flatnonzero(solution.weights):
        print(
            f"t {t[i]:+.4f}  error {solution.components[i]:+.6f}  weight {solution.weights[i]:+.3f}"
        )

    figure = Figure((7, 3.5), layout="constrained")
    ax = figure.subplots()
    ax.plot(t, least_squares, color="0.7", linewidth=1, label="least squares")
    plot.components(solution, at=t, ax=ax).set(xlabel="t", ylabel="error")
    ax.legend(ax.lines[:2], ["least squares", "best uniform"], ncols=2, loc="upper left")
    figure.savefig(figure_path)
    return solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = Path(sys.argv[1] if len(sys.argv) > 1 else "results/figures")
    figures.mkdir(parents=True, exist_ok=True)
    main(figures / "polynomial_approximation.png")
    print(f"The figure is in {figures}.")
