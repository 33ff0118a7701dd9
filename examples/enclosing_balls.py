"""The smallest circles around 1,000 clouds of points, in one batched solve."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import jaxminimax as jm


def squared_distances(centre: Array, points: Array) -> Array:
    return jnp.sum((points - centre) ** 2, axis=1)


def enclose(points: Array) -> jm.Solution:
    return jm.solve(squared_distances, jnp.zeros(2), points)


def main(figure_path: Path) -> tuple[np.ndarray, jm.Solution]:
    clouds = np.random.default_rng(0).normal(size=(1000, 12, 2))

    solutions = jax.jit(jax.vmap(enclose))(clouds).raise_if_failed()

    print(solutions)
    figure = Figure((8, 4.2), layout="constrained")
    figure.suptitle("The first eight circles, with the points that bind sized by weight")
    for i, ax in enumerate(figure.subplots(2, 4).flat):
        ax.add_patch(Circle(solutions.x[i], solutions.value[i] ** 0.5, fill=False, color="0.4"))
        ax.scatter(*clouds[i].T, s=10)
        ax.scatter(*clouds[i].T, s=300 * solutions.weights[i], color="C3", alpha=0.6)
        ax.plot(*solutions.x[i], "k+")
        ax.set_aspect("equal")
        ax.margins(0.1)
        ax.set_axis_off()
    figure.savefig(figure_path)
    return clouds, solutions


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = Path(sys.argv[1] if len(sys.argv) > 1 else "results/figures")
    figures.mkdir(parents=True, exist_ok=True)
    main(figures / "enclosing_balls.png")
    print(f"The figure is in {figures}.")
