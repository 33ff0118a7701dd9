"""The time to the first answer follows the size of the program, which is bounded here."""

import jax
import pytest

from benchmarks import first_answer

MOST_EQUATIONS = {
    "planes": 3_000,
    "ball": 2_850,
    "fit": 2_950,
    "lasso": 5_250,
    "eigenvalue": 4_450,
    "budget": 8_400,
    "corners": 8_900,
    "interval": 5_200,
    "swing": 4_850,
    "classic": 3_350,
    "layer": 7_000,
    "readme": 5_950,
}


@pytest.mark.parametrize("name", first_answer.PROGRAMS)
def test_the_program_stays_small(name):
    assert first_answer.equations(name) <= MOST_EQUATIONS[name]


def test_nested_equations_count_at_each_use():
    inner = jax.jit(lambda x: jax.lax.cos(jax.lax.sin(x)))
    jaxpr = jax.make_jaxpr(lambda x: inner(inner(x)))(1.0).jaxpr
    assert first_answer.count_equations(jaxpr) == 2 * (1 + 2)
