"""A second function on the same symbols gets its own programs, and not the first one's."""

from dataclasses import replace

import numpy as np
import pytest
from chosen import Case, Chosen, put
from cut_meshes import halves

import dgapost
from dgapost import Contact, Dirichlet, Goal, Method, Problem
from dgapost.bounds import flux_terms
from dgapost.bounds.premises.model import premises_of


def norm(values):
    return np.sqrt(np.sum(values**2))


def test_two_potentials_have_their_own_nonconformities_and_residuals(monkeypatch):
    chosen = Chosen(Case(c=1, u=0), monkeypatch)
    terms, level = chosen.flux().terms, chosen.level
    level = put(level, terms.t, 0)
    level = put(level, terms.q, 0)
    for height in 1, 3:
        s = level.symbols.field(("potential", height), terms.s.ufl_element())
        level = put(level, s, f"{height}*x")
        own = replace(terms, s=s)
        gap = flux_terms.nonconformity(level, premises_of(level), own)
        assert norm(gap) == pytest.approx(height * np.sqrt(1 + 1 / 3))
        gap = flux_terms.spread(level, replace(own, u=s), "residual").norm
        assert norm(gap) == pytest.approx(height / np.sqrt(3))


@pytest.mark.parametrize("method", ["sipg", "conforming"])
def test_a_goal_on_the_boundary_leaves_the_data_beside_a_contact_alone(method):
    """The goal reads the data at a point. The scheme reads them from within each side."""
    exact = "where(x < 0.5, x, x + 1)"
    step = dgapost.solve(
        Problem(exact=exact, boundary={"mid": Contact(1), "default": Dirichlet(exact)}),
        halves(2, 4),
        method=Method(method),
        adapt=dgapost.Adapt(max_levels=1),
        goals={"edge": Goal(point=[0.25, 0])},
    )
    numbers = step.history[-1]
    assert step.estimate.guaranteed and numbers["error"] <= step.estimate.total < 1e-9
    assert numbers["goals"]["edge"]["lower"] <= 0.25 <= numbers["goals"]["edge"]["upper"]
