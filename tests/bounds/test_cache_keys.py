"""A second function on the same symbols gets its own programs, and not the first one's."""

from dataclasses import replace

import numpy as np
import pytest
from chosen import Case, Chosen, put

from dgapost.bounds import flux_terms
from dgapost.bounds.premises.model import premises_of


def norm(values):
    return np.sqrt(np.sum(values**2))


def test_two_potentials_have_their_own_nonconformities_and_residuals(monkeypatch):
    chosen = Chosen(Case(c=1, u=0), monkeypatch)
    terms, level = chosen.flux().terms, chosen.level.given({})
    put(level, terms.t, 0)
    put(level, terms.q, 0)
    for height in 1, 3:
        s = level.symbols.field(("potential", height), terms.s.ufl_element())
        put(level, s, f"{height}*x")
        own = replace(terms, s=s)
        gap = flux_terms.nonconformity(level, premises_of(level), own)
        assert norm(gap) == pytest.approx(height * np.sqrt(1 + 1 / 3))
        gap = flux_terms.spread(level, replace(own, u=s), "residual").norm
        assert norm(gap) == pytest.approx(height / np.sqrt(3))
