"""A sample of the random study on curved domains, and the checks of its own truths and its judge.

``benchmarks/study.py`` is the large study, which combines the features.
"""

from dataclasses import replace

from mpi4py import MPI

import curved_meshes
import curved_oracle
import numpy as np
import pytest
from curved_problems import FAMILIES, Part, Plan, Side, family_of, fan, integral, oval, trial

import dgapost

QUICK = [68, 69, 88, 140]
LONG = [16, 81, 82, 86, 104, 108, 110, 113, 123, 124, 129, 130, 134, 139, 141, 143, 1000]


@pytest.mark.long
@pytest.mark.parametrize("seed", [*QUICK, *(s for s in LONG)])
def test_every_claim_holds(seed):
    record = trial(seed)
    assert (record.exception, record.false, record.missed) == (None, [], [])
    assert record.ends_guaranteed, record.unguaranteed


def test_the_sample_has_every_family():
    assert set(map(family_of, QUICK + LONG)) == set(FAMILIES)


@pytest.mark.long
def test_false_claims_are_found_out(monkeypatch):
    def faulty(**arguments):
        for step in iterate(**arguments):
            goals = {
                name: replace(goal, lower=goal.upper, upper=2 * goal.upper - goal.lower)
                for name, goal in step.goals.items()
            }
            total = step.estimate.total
            estimate = replace(step.estimate, total=total / 9, lower_bound=2 * total)
            yield replace(step, goals=goals, estimate=estimate)

    iterate = dgapost.iterate
    monkeypatch.setattr(dgapost, "iterate", faulty)
    found = {name for _, name, _ in trial(QUICK[0]).false}
    bounds = {"estimate", "lower bound", "estimate, sampled", "lower bound, sampled"}
    assert bounds < found


def test_the_rules_give_the_measures_of_a_sphere():
    plan = Plan(2, None, None, revolved=True, size=2, origin=np.array([0, 5]))
    part = Part("ball", fan(oval(1, 1, half=True)), 0)
    rim = Side(part, part.patches, 1)
    assert integral(plan, part, 1)[0] == pytest.approx(32 * np.pi / 3, rel=1e-13)
    assert integral(plan, rim, 1)[0] == pytest.approx(16 * np.pi, rel=1e-13)
    assert integral(plan, rim, plan.x)[0] == pytest.approx(32 * np.pi, rel=1e-13)


@pytest.mark.long
def test_the_oracle_agrees_with_the_shape_derivative(tmp_path):
    """Near the unit disc, the integral changes by a quarter of the change in area."""
    path = curved_meshes.write_gmsh(tmp_path / "disc.msh", n=4, comm=MPI.COMM_SELF)
    value, change = curved_oracle.integral(path, splits=1)
    angle = np.pi / 24
    area = 24 * np.sin(angle) * (4 - np.cos(angle)) / 3
    assert change < 1e-9
    assert value == pytest.approx(np.pi / 8 + (area - np.pi) / 4, abs=1e-9)
