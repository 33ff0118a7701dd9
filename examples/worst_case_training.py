"""Train a small network for its worst class, by putting one transformation in front of Adam.

The data are the handwritten digits of Alpaydin and Kaynak (1998), as scikit-learn ships them. The
network is too small to fit every class, so the objective decides which classes it serves.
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
from sklearn.datasets import load_digits

from jaxminimax.adapters.optax import worst_case

CLASSES, HIDDEN, STEPS = 10, 3, 300
Network = dict[str, Array]


def logits(network: Network, images: Array) -> Array:
    return jnp.tanh(images @ network["w1"] + network["b1"]) @ network["w2"] + network["b2"]


def class_losses(network: Network, images: Array, labels: Array) -> Array:
    losses = optax.softmax_cross_entropy_with_integer_labels(logits(network, images), labels)
    return jnp.bincount(labels, losses, length=CLASSES) / jnp.bincount(labels, length=CLASSES)


def train(network: Network, data: tuple[Array, Array], worst: bool) -> tuple[Network, Array]:
    adam = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))
    optimiser = optax.chain(worst_case(CLASSES, gamma=10.0), adam) if worst else optax.chain(adam)

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        network, state = carry
        losses = class_losses(network, *data)
        if worst:
            gradients = jax.jacrev(class_losses)(network, *data)  # one for each class
        else:
            gradients = jax.grad(lambda network: class_losses(network, *data).mean())(network)
        updates, state = optimiser.update(gradients, state, network, losses=losses)
        return (optax.apply_updates(network, updates), state), losses

    (network, _), losses = jax.lax.scan(step, (network, optimiser.init(network)), length=STEPS)
    return network, losses


def main(figure_path: Path) -> dict[str, Network]:
    images, labels = load_digits(return_X_y=True)
    data = jnp.asarray(images / 16 - 0.5), jnp.asarray(labels)
    rng = np.random.default_rng(0)
    shapes = {"w1": (64, HIDDEN), "b1": (HIDDEN,), "w2": (HIDDEN, CLASSES), "b2": (CLASSES,)}
    start = {name: jnp.asarray(0.1 * rng.normal(size=shape)) for name, shape in shapes.items()}

    networks = {}
    figure = Figure((9, 3.5), layout="constrained")
    curves, bars = figure.subplots(1, 2)
    for name, worst in {"mean loss": False, "worst class": True}.items():
        networks[name], losses = train(start, data, worst)
        final = losses[-1]
        print(f"trained for the {name}: worst class {final.max():.3f}, mean {final.mean():.3f}")
        color = "C0" if worst else "0.6"
        curves.plot(losses.max(axis=1), color=color, label=f"trained for the {name}")
        bars.bar(np.arange(CLASSES) + (0.2 if worst else -0.2), final, 0.4, color=color)
    curves.set(xlabel="step", ylabel="training loss of the worst class", ylim=(0, None))
    curves.legend()
    bars.set(xlabel="digit", ylabel="final training loss", xticks=range(CLASSES))
    figure.savefig(figure_path)
    return networks


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    figures = Path(sys.argv[1] if len(sys.argv) > 1 else "results/figures")
    figures.mkdir(parents=True, exist_ok=True)
    main(figures / "worst_case_training.png")
    print(f"The figure is in {figures}.")
