"""Draw the convergence of the interior-point, cuts, subgradient and multiplier methods.

Run `python docs/figures/other_methods.py`. It also prints the table of Newton steps.
"""

import pathlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array
from matplotlib.axes import Axes

import jaxminimax as jm

HERE = pathlib.Path(__file__).parent
N, M = 4, 12


def curve(sol: jm.Solution, name: str) -> np.ndarray:
    assert sol.history is not None
    return np.asarray(sol.history[name][: int(sol.steps) + 1])


def planted(x: Array) -> Array:
    """M convex quadratics in N variables. N + 1 of them meet at the optimum, 0 at x = 0."""
    rng = np.random.default_rng(0)
    roots, slopes = rng.normal(size=(M, N, N)), rng.normal(size=(M, N))
    slopes -= rng.dirichlet(np.full(N + 1, 2.0)) @ slopes[: N + 1]
    offsets = np.where(np.arange(M) <= N, 0, -rng.uniform(0.5, 2, M))
    return jnp.sum((roots @ x) ** 2, axis=1) / 2 + slopes @ x + offsets


def interior_point(left: Axes, right: Axes) -> None:
    for name in ("CB2", "MAXQUAD", "OET3", "WONG1"):
        p = jm.problems.CLASSICS[name]
        sol = jm.solve(p.fun, p.x0, absolute=p.absolute, solver=jm.InteriorPoint(), history=True)
        left.semilogy(curve(sol, "residual"), ".-", label=name)
        right.semilogy(curve(sol, "barrier"), ".-", label=name)
    left.axhline(1e-9, color="gray", linestyle=":", label="tol")
    left.set(xlabel="step", ylabel="residual")
    right.set(xlabel="step", ylabel="barrier parameter")


def translational_cuts(left: Axes, right: Axes) -> None:
    for third_order in (False, True):
        for alpha in (0.01, 0.1, 0.5, 0.9):
            solver = jm.TranslationalCuts(alpha, third_order=third_order)
            sol = jm.solve(planted, np.ones(N), solver=solver, history=True, max_steps=2000)
            R, steps = curve(sol, "R")[1:], curve(sol, "newton_steps")[1:]
            print(f"{third_order=} {alpha=}: {sol.steps} centres, {steps.sum():.0f} Newton steps")
            if alpha == 0.1:
                label = f"{'with' if third_order else 'without'} third derivatives"
                right.semilogx(R, steps, ".", label=label)
            if third_order and alpha in (0.1, 0.5):
                potential, k = curve(sol, "potential")[1:], np.arange(R.size)
                (line,) = left.plot(k, potential, label=f"α = {alpha}")
                bound = potential[0] - k * (1 - alpha) / 2
                left.plot(k, bound, "--", color=line.get_color(), label="Lemma 2.1")
    left.set(xlabel="cut", ylabel="potential")
    right.set(xlabel="R − R*", ylabel="Newton steps for a centre", ylim=(0, 14))
    right.invert_xaxis()


def subgradient(left: Axes, right: Axes) -> None:
    """Nesterov's worst-case function for each horizon, and one run with diminishing steps."""

    def worst(x: Array, k: int) -> Array:  # with Lipschitz constant 1 and radius 1
        root = jnp.sqrt(k + 1.0)
        return jnp.where(jnp.arange(x.size) <= k, (root * x + x @ x / 2) / (1 + root), -jnp.inf)

    horizons = 2 ** np.arange(1, 10)
    solver, x0 = jm.Subgradient(1.0), np.zeros(horizons[-1] + 1)
    runs = [jm.solve(worst, x0, k, solver=solver, max_steps=k) for k in horizons.tolist()]
    values = np.array([sol.value for sol in runs])
    lower = 1 / (2 * (1 + np.sqrt(horizons + 1)))  # also the optimum, negated
    left.loglog(horizons, 1 / np.sqrt(horizons + 1), "--", label="Theorem 3.2.2 (upper)")
    left.loglog(horizons, lower, "--", label="Theorem 3.2.1 (lower)")
    left.loglog(horizons, values + lower, "ko", label="measured")
    left.set(xlabel="horizon", ylabel="error on the worst-case function")

    A = np.random.default_rng(0).normal(size=(30, 20))
    solver = jm.Subgradient(np.sqrt(20), diminishing=True)
    sol = jm.solve(lambda x: jnp.sum(jnp.abs(A @ x)), np.ones(20), solver=solver, history=True)
    h = curve(sol, "step_length")
    k, lipschitz = 1 + np.arange(h.size), np.sqrt(30) * np.linalg.norm(A, 2)
    bound = lipschitz * (20 + np.cumsum(h**2)) / (2 * np.cumsum(h))
    right.loglog(k, bound, "--", label="Theorem 3.2.2")
    right.loglog(k, np.minimum.accumulate(curve(sol, "value")), "k", label="best so far")
    right.set(xlabel="step", ylabel="error in ‖Ax‖₁")


def augmented_lagrangian(left: Axes, right: Axes) -> None:
    for multipliers, label in ((True, "multipliers"), (False, "penalty alone")):
        solver = jm.AugmentedLagrangian(multipliers=multipliers)
        sol = jm.solve(planted, np.ones(N), solver=solver, history=True, max_steps=30)
        left.semilogy(curve(sol, "value"), ".-", label=label)
        right.semilogy(curve(sol, "penalty"), ".-", label=label)
    # The penalty function is within 1 / 2c of the maximum, because the weights have norm <= 1.
    penalty = curve(sol, "penalty")[:-1]
    left.semilogy(1 + np.arange(penalty.size), 1 / (2 * penalty), "C1--", label="bound 1 / 2c")
    left.set(xlabel="step", ylabel="error in value")
    right.set(xlabel="step", ylabel="penalty c")


def draw(plot: Callable[[Axes, Axes], None]) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    plot(*axes)
    for panel in axes:
        panel.legend(frameon=False, fontsize="small")
    figure.savefig(HERE / f"{plot.__name__.replace('_', '-')}.png", dpi=90)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for method in (translational_cuts, augmented_lagrangian, subgradient, interior_point):
        draw(method)
