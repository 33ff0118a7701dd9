"""The exchange of points for continua whose rows are rewritten, as a matrix's eigenvalues are.

Where eigenvalues meet, a peak's height is not smooth in x, and Newton's model of it fails. So every
binding point stays, the peaks join them, and each round solves the rewritten rows of those points.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxminimax._base.numerics import greatest, relative
from jaxminimax._base.status import Cause
from jaxminimax._continuum.continuum import Continuum, continua
from jaxminimax._driver.continuum import fault_of, in_order, limits, swapped, with_peaks
from jaxminimax._driver.exchange import Renewal, Review, exchange
from jaxminimax._driver.solver import Solver, Task
from jaxminimax._measure.evidence import by_probing
from jaxminimax._model.outcome import Outcome
from jaxminimax._model.places import places
from jaxminimax._model.problem import Point
from jaxminimax._reformulate.chain import Chain

# For the points of each continuum: the rewrites, around the problem on those points.
Rewritten = Callable[[Sequence[Array]], Chain]


class _Pool(NamedTuple):
    rewritten: Rewritten
    task: Task
    sampled: bool = True

    def review(self, held: list[Array], found: Outcome, cautious: Array, thorough: Array) -> Review:
        chain = self.rewritten(held)
        point, held = chain.back(found.point), []
        parts: list[Continuum] = []
        for part, place in zip(continua(chain), places(chain), strict=True):
            part, tops = with_peaks(part, point.x, None, place.read(part, point), found, thorough)
            points, forces = swapped(part, tops, place.read(part, point), jnp.bool_(True))
            order, parts = in_order(part, points, forces), [*parts, part]
            held, point = [*held, points[order]], place.write(part, point, forces[:, order])

        chain, origin = self.rewritten(held), self.task.origin[: point.x.size]
        own = chain.source.problem()
        evidence = by_probing(own, point, origin)
        value, excess = greatest(evidence.values[0]), jnp.maximum(evidence.values[1], 0)
        terms = evidence.sensitivity(jnp.abs(point.x) + jnp.abs(point.x - origin))[: excess.size]
        drift = jnp.max(relative(excess, terms), initial=0)
        return Review(
            value=value,
            gap=jnp.maximum(value - found.value, 0),
            violation=greatest(excess, initial=0),
            drift=drift,
            infeasibility=drift,
            scale=found.scale,
            renew=lambda: Renewal(held, chain.forward(point), lambda _: chain.problem()),
            fault=fault_of(parts),
        )


def run_on_rewritten_continua(
    solver: Solver,
    task: Task,
    rewritten: Rewritten,
    first: list[Array],
    fault: Array,
    history: int | None,
    progress: bool,
) -> Outcome:
    """`task` holds the rewritten problem on the `first` points."""
    valid = jnp.all(jnp.stack([part.valid for part in continua(rewritten(first))]))
    start: Point = task.problem.point_at(task.x0) if task.warm is None else task.warm
    held, outcome = exchange(
        solver,
        task,
        _Pool(rewritten, task),
        (first, start._replace(x=task.x0)),
        limits(solver, task),
        jnp.where(valid, fault, int(Cause.INVALID_BOX)),
        history,
        progress,
    )
    return outcome._replace(points=tuple(held))
