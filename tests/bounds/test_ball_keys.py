"""A ball measures its distances from the function that it is given, be it the first or not."""

import copy

import numpy as np
import pytest
from chosen import Case, Chosen, put

from dgapost.bounds.ball import find_ball
from dgapost.bounds.premises.model import premises_of
from dgapost.methods.scheme import Solution
from dgapost.reconstruction.pairs import Pair


def test_two_functions_have_their_own_distances(monkeypatch):
    """The exact solution, s and t are 0, so each distance is the function's own energy."""
    chosen = Chosen(Case(), monkeypatch)
    pair = Pair(chosen.scheme, chosen.model.polynomial)
    chosen._choose_for_pairs(pair)
    for slope in 1, 3:
        scheme, level = copy.copy(chosen.scheme), chosen.level
        scheme.u = level.symbols.field(("time step", slope), scheme.u.ufl_element())
        level = put(level, scheme.u, f"{slope}*x")
        ball = find_ball(pair, Solution(scheme, level, 0), premises_of(level))
        for found in ball.distance.norm, ball.reach.norm, ball.gap:
            assert np.linalg.norm(found) == pytest.approx(slope)
