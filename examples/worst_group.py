"""Worst-group regression: the linear model whose largest group error is smallest.

The data are the 442 diabetes patients of Efron, Hastie, Johnstone and Tibshirani (2004), as
scikit-learn ships them, in their raw units. The groups are by sex and age.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import jaxminimax as jm

AGES = {"under 40": (0, 40), "40 to 49": (40, 50), "50 to 59": (50, 60), "60 and up": (60, 200)}


def group_errors(model: Array, features: Array, target: Array, averages: Array) -> Array:
    """The mean squared error of each group. Row g of `averages` takes the mean over group g."""
    return averages @ (features @ model - target) ** 2


def main(figure_path: Path) -> jm.Solution:
    data = load_diabetes(scaled=False)
    age, sex = data.data[:, 0], data.data[:, 1]
    groups = {
        f"sex {code}, {name}": (sex == code) & (low <= age) & (age < high)
        for code in (1, 2)
        for name, (low, high) in AGES.items()
    }
    features = np.column_stack([data.data, np.ones(len(age))])
    averages = np.array([members / members.sum() for members in groups.values()])
    args = tuple(map(jnp.asarray, (features, data.target, averages)))

    solution = jm.solve(group_errors, np.zeros(features.shape[1]), args).raise_if_failed()

    average_fit = np.linalg.lstsq(features, data.target)[0]
    average_errors = group_errors(average_fit, *args)
    print("Diabetes progression, fitted so that the worst group's mean squared error is least")
    print(solution, end="\n\n")
    print(f"{'coefficient':<18}{'average fit':>22}{'worst-group fit':>17}")
    for name, *row in zip([*data.feature_names, "intercept"], average_fit, solution.x, strict=True):
        print("{:<18}{:>22.4f}{:>17.4f}".format(name, *row))
    print(f"\n{'group error':<18}{'patients':>9}{'average fit':>13}{'worst-group fit':>17}  weight")
    for g, (name, members) in enumerate(groups.items()):
        weight = solution.weights[g]
        print(
            f"{name:<18}{members.sum():>9}{average_errors[g]:>13.1f}{solution.components[g]:>17.1f}"
            f"{weight:>8.3f}{'  binding' if weight > 0 else ''}"
        )
    print(f"{'worst':<27}{average_errors.max():>13.1f}{solution.value:>17.1f}")

    figure = Figure((7, 4), layout="constrained")
    ax, rows = figure.subplots(), np.arange(len(groups))
    ax.barh(rows - 0.2, average_errors, 0.4, color="0.7", label="average-loss fit")
    bars = ax.barh(rows + 0.2, solution.components, 0.4, label="worst-group fit")
    notes = [f"weight {weight:.2f}" if weight > 0 else "" for weight in solution.weights]
    ax.bar_label(bars, notes, padding=-62, color="white", fontsize="small")
    ax.axvline(float(solution.value), color="C0", linestyle="--", linewidth=1)
    ax.set(yticks=rows, yticklabels=list(groups), xlabel="mean squared error")
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(figure_path)
    return solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = Path(sys.argv[1] if len(sys.argv) > 1 else "results/figures")
    figures.mkdir(parents=True, exist_ok=True)
    main(figures / "worst_group.png")
    print(f"The figure is in {figures}.")
