"""A hypercircle measures its distances from the function that it is given, first or not."""

import copy

import numpy as np
import pytest
from chosen import Case, Chosen, put

from dgapost.bounds.hypercircle import find_hypercircle
from dgapost.bounds.premises.model import premises_of
from dgapost.methods.scheme import Solution
from dgapost.reconstruction.potential_and_flux import Reconstruction


def test_two_functions_have_their_own_distances(monkeypatch):
    """The exact solution, s and t are 0, so each distance is the function's own energy."""
    chosen = Chosen(Case(), monkeypatch)
    reconstruction = Reconstruction(chosen.scheme, chosen.model.polynomial)
    chosen._choose_for_pairs(reconstruction)
    for slope in 1, 3:
        scheme, level = copy.copy(chosen.scheme), chosen.level
        scheme.u = level.symbols.field(("time step", slope), scheme.u.ufl_element())
        level = put(level, scheme.u, f"{slope}*x")
        hypercircle = find_hypercircle(
            reconstruction, Solution(scheme, level, 0), premises_of(level)
        )
        for found in hypercircle.distance.norm, hypercircle.reach.norm, hypercircle.gap:
            assert np.linalg.norm(found) == pytest.approx(slope)
