"""A zero-sum game: one solve gives both players' optimal strategies.

Colonel Blotto splits 4 regiments between two posts, and his enemy splits 3. At each post the
larger force wins a point for the post and one for each regiment that it faced.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxminimax as jm

BLOTTO = [(k, 4 - k) for k in range(5)]
ENEMY = [(k, 3 - k) for k in range(4)]


def loss(own: tuple[int, int], other: tuple[int, int]) -> float:
    return sum(np.sign(b - a) * (1.0 + min(a, b)) for a, b in zip(own, other, strict=True))


def expected_losses(strategy: Array, losses: Array) -> Array:
    """Blotto's expected loss against each of the enemy's moves."""
    return losses @ strategy


def main(figure_path: Path) -> jm.Solution:
    losses = np.array([[loss(own, other) for own in BLOTTO] for other in ENEMY])

    solution = jm.solve(expected_losses, np.zeros(len(BLOTTO)), losses, domain=jm.sets.Simplex())
    solution.raise_if_failed()

    print(f"Blotto wins {-solution.value:.6f} points on average")
    figure = Figure((8, 3), layout="constrained")
    players = [("Blotto", BLOTTO, solution.x), ("The enemy", ENEMY, solution.weights)]
    for ax, (name, moves, strategy) in zip(
        figure.subplots(1, 2, sharey=True), players, strict=True
    ):
        splits = [f"{first}+{second}" for first, second in moves]
        print(f"{name}:", ", ".join(map("{} with {:.4f}".format, splits, strategy)))
        ax.bar_label(ax.bar(splits, strategy), fmt="%.3f")
        ax.set(title=name, xlabel="regiments at the two posts", ylim=(0, 0.52))
    figure.axes[0].set_ylabel("probability")
    figure.savefig(figure_path)
    return solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = Path(sys.argv[1] if len(sys.argv) > 1 else "results/figures")
    figures.mkdir(parents=True, exist_ok=True)
    main(figures / "matrix_game.png")
    print(f"The figure is in {figures}.")
