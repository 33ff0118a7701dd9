"""A sample of the composed models, and that their judge can tell right from wrong."""

import types

import numpy as np
import pytest

from benchmarks.composed import designs, report
from benchmarks.composed.calls import Answer
from benchmarks.composed.constraints import CONSTRAINTS, NON_NEGATIVE, SETS
from benchmarks.composed.judge import Judge
from benchmarks.composed.losses import LOSSES, SQUARES
from benchmarks.composed.model import Model
from benchmarks.composed.penalties import PENALTIES, RIDGE, STIFF
from benchmarks.composed.reference import Reference
from benchmarks.composed.run import Result, check
from benchmarks.composed.structures import SLOTS, STRUCTURES, structure

N = 16


@pytest.mark.quick("26", "46", "55")
@pytest.mark.parametrize("seed", [0, 5, 26, 30, 35, 38, 46, 52, 55, 59])
def test_a_sample_is_solved_and_differentiated_rightly(seed):
    sampled = structure(seed)
    count = min(sampled.count, 20)
    result = check(sampled, range(count))
    assert not result.notes, report.line(result)
    assert result.counts["solve right"] == count
    subjects = {"": [], "jvp": ["value", "x"], "grad value": ["value"], "grad x": ["x"]}
    for subject in subjects[sampled.derivative]:
        assert result.counts[f"{subject} right"] >= 0.75 * count


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("seed", "indices"),
    [
        pytest.param(910027, [15, 36], id="a tail loss in raw powers"),
        pytest.param(920031, [23], id="a power that passes for dependent"),
        pytest.param(910067, [11, 173], id="a group that nearly binds"),
        pytest.param(910089, [7, 28], id="a vertex within rounding"),
        pytest.param(910119, [5, 12], id="peaks at a kink and beside an end"),
        pytest.param(920029, [0], id="a faint ridge that leaves x near its start"),
    ],
)
def test_what_float32_cannot_tell_is_right_or_refused(seed, indices):
    result = check(structure(seed), indices)
    assert not [key for key in result.counts if "wrong" in key], report.line(result)
    assert sum(result.counts.get(f"solve {end}", 0) for end in ("right", "refused")) == len(indices)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("seed", "indices", "derivative"),
    [
        pytest.param(920168, [0, 2, 5], "", id="directions that only long rows hold"),
        pytest.param(930049, [1, 2], "", id="a group without weight behind a wide floor"),
        pytest.param(940142, [11, 53], "grad x", id="a vertex at zero up to rounding"),
        pytest.param(940170, [32, 41], "grad x", id="the norms of a group without weight"),
    ],
)
def test_a_worst_group_with_kinks_is_solved_and_differentiated(seed, indices, derivative):
    result = check(structure(seed)._replace(derivative=derivative), indices)
    subjects = ["solve", "x"] if derivative else ["solve"]
    assert result.counts == {f"{s} right": len(indices) for s in subjects}, report.line(result)


@pytest.mark.exhaustive
def test_a_creeping_solve_of_a_stiff_fit_is_not_solved_early():
    """Third differences with a weight of 2e7 leave the data no digit in a float32 Hessian."""
    result = check(structure(930169)._replace(call="eager", derivative=""), [0, 27, 39])
    assert result.counts["solve right"] and "solve wrong" not in result.counts, report.line(result)


def test_a_full_run_is_large_and_meets_every_size_in_both_precisions():
    structures = [structure(seed) for seed in range(5000, 5000 + STRUCTURES)]
    assert len(structures) >= 200 and sum(each.count for each in structures) >= 10_000
    met = {(each.model.n, each.dtype) for each in structures}
    assert met == {(slot.n, dtype) for slot in SLOTS for dtype in (np.float32, np.float64)}
    calls = {(each.model.form, each.call) for each in structures}
    assert calls >= {(f, c) for f in ("plain", "jm.each", "jm.over") for c in ("eager", "jit")}


def with_part(part):
    if part in LOSSES:
        return Model(N, (3, 10), designs.GAUSSIAN, part, (RIDGE,))
    role = "limits" if part in SETS + CONSTRAINTS else "penalties"
    return Model(N, (designs.SAMPLES * N,), designs.SPLINE, SQUARES, **{role: (part,)})


@pytest.mark.parametrize(
    "part", LOSSES + PENALTIES + STIFF + SETS + CONSTRAINTS, ids=lambda part: part.name
)
def test_both_statements_of_a_part_agree(part):
    model = with_part(part)
    reference = Reference(model)
    for seed in range(3):
        data = model.draw(np.random.default_rng(seed), np.float64).data
        best = reference.solve(data)
        assert best.error <= 1e-7 * abs(best.value)
        assert all(np.max(rows) <= 1e-7 for rows in model.excesses(best.x, data))


def test_the_judge_on_a_projection_onto_the_orthant():
    """x is max(y, 0), and the value is the sum of min(y, 0) squared."""
    model = Model(N, (N,), designs.IDENTITY, SQUARES, limits=(NON_NEGATIVE,))
    instance = model.draw(np.random.default_rng(0), np.float64)
    y, dy = (tree["loss"]["target"] for tree in (instance.data, instance.direction))
    judge = Judge(model, Reference(model), instance, np.float64)
    assert y.min() < 0 < y.max() and judge.resolvable

    def outcome(x, status=0, misreport=1):
        fields = {"x": x, "value": misreport * np.sum((x - y) ** 2), "steps": 1, "message": ""}
        return judge.solve(Answer(types.SimpleNamespace(status=status, **fields))).outcome

    x = np.maximum(y, 0)
    assert outcome(x) == "right"
    assert outcome(x, status=3) == "missed"
    assert outcome(x + 1e-5) == outcome(x - 1e-5) == outcome(x, misreport=1.0001) == "wrong"
    slopes = (judge.x_slope, dy * (y > 0)), (judge.value_slope, 2 * np.minimum(y, 0) @ dy)
    for verdict, slope in slopes:
        found = [verdict(factor * slope).outcome for factor in (1, 1.02, 0, np.nan)]
        assert found == ["right", "wrong", "wrong", "NaN"]

    y[0] = 0  # a kink
    kinked = Judge(model, Reference(model), instance, np.float64)
    assert kinked.x_slope(dy * (y > 0)).outcome == "unchecked"


def test_the_judge_sees_the_kink_of_groups_that_are_all_fitted_exactly():
    loss = next(part for part in LOSSES if part.name == "weighted l1")
    model = Model(2, (2, 2), designs.IDENTITY, loss, (RIDGE,))
    instance = model.draw(np.random.default_rng(0), np.float64)
    instance.data["ridge"]["weight"] = np.array(0.01)
    instance.data["loss"] = {"target": np.array([[1.0, 5], [5, 1]]), "weight": np.eye(2)}
    instance.direction["loss"]["weight"] = np.ones((2, 2))

    def verdict():
        return Judge(model, Reference(model), instance, np.float64).value_slope(99)

    assert verdict() == ("unchecked", "the optimum has a kink at a weight of zero")
    instance.data["loss"]["weight"][0, 1] = 1
    assert verdict().outcome == "wrong", verdict()


def test_the_table_counts_no_unchecked_or_unresolved_instance_as_solved():
    counts = {"solve right": 5, "unresolved": 2, "solve refused": 3, "solve missed": 1}
    counts |= {"solve unchecked": 4, "x wrong": 1, "value right": 2}
    table = report.table([Result(0, "dense", "float32", "", counts, [], (1.0, 1.0))])
    assert "| **all** | 1 | 13 | 5 | 4 | 75.00% | 0 | 2 | 1 | 0 | 0 |" in table
