"""Learn the stakes of a game from how it is played, by training through the solver with optax.

In rock-paper-scissors with unequal stakes, the stakes depend on a context. The model maps the
context to stakes and solves the game, and the loss is the cross-entropy of the observed play. No
model can bring it below the entropy of that play.
"""

import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import jaxminimax as jm

GAMES, FEATURES, STEPS = 64, 4, 200


def strategy(weights: Array, context: Array) -> Array:
    """The optimal mixed strategy of the game that the model predicts."""
    a, b, c = jnp.exp(weights @ context)
    losses = jnp.array([[0, -c, b], [c, 0, -a], [-b, a, 0]])
    return jm.solve(lambda x: losses @ x, jnp.ones(3) / 3, domain=jm.sets.Simplex()).x


def loss(weights: Array, contexts: Array, play: Array) -> Array:
    predicted = jax.vmap(strategy, (None, 0))(weights, contexts)
    return -jnp.mean(jnp.sum(play * jnp.log(predicted), axis=1))


def main(figure_path: Path) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    contexts = rng.normal(size=(GAMES, FEATURES))
    stakes = np.exp(contexts @ rng.normal(scale=0.5, size=(FEATURES, 3)))
    play = jnp.asarray(stakes / stakes.sum(axis=1, keepdims=True))  # this game's known equilibrium
    optimiser = optax.adam(0.05)

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        weights, state = carry
        value, gradient = jax.value_and_grad(loss)(weights, contexts, play)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), value

    weights = jnp.zeros((3, FEATURES))
    _, losses = jax.lax.scan(step, (weights, optimiser.init(weights)), length=STEPS)
    entropy = -jnp.mean(jnp.sum(play * jnp.log(play), axis=1))
    print(f"The loss fell from {losses[0]:.6f} to {losses[-1]:.6f}. The least is {entropy:.6f}.")

    figure = Figure((6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(losses - entropy)
    axes.set(xlabel="Adam step", ylabel="cross-entropy above its least value")
    figure.savefig(figure_path)
    return losses, play


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = Path(sys.argv[1] if len(sys.argv) > 1 else "results/figures")
    figures.mkdir(parents=True, exist_ok=True)
    main(figures / "learned_game.png")
    print(f"The figure is in {figures}.")
