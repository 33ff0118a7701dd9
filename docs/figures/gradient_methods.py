"""Draw the gradient-mapping methods' convergence against their bounds.

Run `python docs/figures/gradient_methods.py`; the PNGs are written beside it.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxminimax as jm

N = 16
START = np.append(1.0, np.full(N - 1, 3.0))


def valley(x: Any, curvatures: Any) -> Array:
    """|x_0| + x'Dx / 2 as two components: solved by 0, with the value 0."""
    return curvatures @ x**2 / 2 + jnp.stack([x[0], -x[0]])


def spectrum(mu: float) -> np.ndarray:
    return np.append(1.0, np.geomspace(mu, 1.0, N - 1))


def run(solver: Any, mu: float, steps: int) -> Any:
    sol = jm.solve(valley, START, spectrum(mu), solver=solver, max_steps=steps, tol=0, history=True)
    return sol.history


def save(
    name: str,
    curves: dict[str, Any],
    labels: tuple[str, str],
    floor: float | None = None,
    x: np.ndarray | None = None,
) -> None:
    """Plot curves on a logarithmic axis; one whose name says "bound" is dashed."""
    figure, axes = plt.subplots(figsize=(5.6, 3.4), layout="constrained")
    for label, values in curves.items():
        style: dict[str, Any] = {"color": "black", "linestyle": "--"} if "bound" in label else {}
        axes.semilogy(np.arange(len(values)) if x is None else x, values, label=label, **style)
    if x is not None:
        axes.set_xscale("log")
    if floor is not None:
        axes.set_ylim(floor, 10 * max(np.nanmax(values) for values in curves.values()))
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=100)
    plt.close(figure)


def gradient_mapping() -> None:
    gammas, top = np.geomspace(1, 1e3, 40), float(valley(START, spectrum(1e-2)).max())
    steps = jax.vmap(lambda gamma: jm.gradient_mapping(valley, START, gamma, spectrum(1e-2)))(
        gammas
    )
    curves = {
        "measured": top - jax.vmap(valley, (0, None))(steps.x, spectrum(1e-2)).max(axis=1),
        "lower bound |g|² / 2γ": np.sum(steps.mapping**2, axis=1) / (2 * gammas),
    }
    save("gradient_mapping", curves, ("γ / L", "fall in value over one step"), x=gammas)


def gradient_method() -> None:
    mu, k = 1e-2, np.arange(1001)
    curves = {
        "GradientMethod(L=1)": np.sum(run(jm.GradientMethod(1.0), mu, 1000).x ** 2, axis=1),
        "GradientMethod()": np.sum(run(jm.GradientMethod(), mu, 1000).x ** 2, axis=1),
        "bound of Theorem 4": ((1 - mu) / (1 + mu)) ** k * (START @ START),
    }
    save("gradient_method", curves, ("step k", "|xₖ − x*|²"), floor=1e-10)


def css() -> None:
    k = np.arange(1, 1001)
    given = run(jm.CSS(1.0, 0.0), 1e-6, 1000).value
    curves = {
        "GradientMethod(L=1)": run(jm.GradientMethod(1.0), 1e-6, 1000).value[1:],
        "CSS(L=1, mu=0)": given[1:],
        "bound of Theorem 5": (given[0] + START @ START / 2) * 4 / (2 + k) ** 2,
    }
    save("css", curves, ("step k", "f(xₖ) − f*"), x=k)


def max_css() -> None:
    mu, k = 1e-3, np.arange(601)
    given = run(jm.MaxCSS(1.0, mu), mu, 600).value
    curves = {
        "MaxCSS(L=1, mu=0.001)": given,
        "MaxCSS()": run(jm.MaxCSS(), mu, 600).value,
        "bound of Theorem 6": 2 * (1 - mu**0.5) ** k * given[0],
    }
    save("max_css", curves, ("step k", "f(xₖ) − f*"), floor=1e-14)


def cms() -> None:
    """The nearest point to START in an ellipsoid, both measured with the valley's curvatures."""
    mu, t0, curvatures = 1e-2, -100.0, spectrum(1e-2)
    optimum = (np.sqrt(curvatures @ START**2) - 1) ** 2 / 2
    history: Any = jm.solve(
        lambda x: curvatures @ (x - START) ** 2 / 2,
        np.ones(N),
        ineq=lambda x: (curvatures @ x**2 - 1) / 2,
        solver=jm.CMS(1.0, mu, t0=t0),
        max_steps=5000,
        history=True,
    ).history
    k = np.arange(int(np.nanmax(history.stage)))
    curves = {
        "CMS(L=1, mu=0.01)": [np.min(history.model_value[history.stage == i]) for i in k],
        "bound of Lemma 7": (optimum - t0) / 0.75 / 1.5**k,
    }
    save("cms", curves, ("master step k", "least f*(tₖ; x; L) at that t"))


def quasi_newton() -> None:
    instance: Any = jm.problems.logistic_groups(0, n=5000, m=10, rows=200)
    curves = {
        f"{type(solver).__name__}()": instance.solve(
            solver=solver, max_steps=200, history=True
        ).history.residual
        for solver in (jm.QuasiNewton(), jm.MaxCSS())
    }
    save("quasi_newton", curves, ("step k", "residual"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for draw in (gradient_mapping, gradient_method, css, max_css, cms, quasi_newton):
        draw()
