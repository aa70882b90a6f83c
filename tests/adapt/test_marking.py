from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from support import on_ranks

import dgapost


def marked(squares, marking, theta):
    """Mark the cells of an interval, and return their positions from the left."""
    mesh = dgapost.shape("unit_interval", len(squares)).mesh
    indicators = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    indicators.interpolate(lambda x: np.asarray(squares, float)[(x[0] * len(squares)).astype(int)])
    x = dolfinx.mesh.compute_midpoints(mesh, 1, dgapost.mark(indicators, marking, theta))[:, 0]
    return sorted(np.concatenate(MPI.COMM_WORLD.allgather(x * len(squares))).astype(int).tolist())


def random_markings():
    random = np.random.default_rng(3)
    for _ in range(15):
        squares = np.exp(random.normal(size=random.integers(1, 200)) * random.choice([0.1, 5]))
        squares *= 10.0 ** random.integers(-200, 200)
        theta, order = random.uniform(0.05, 0.95), np.argsort(-squares)
        fewest = np.searchsorted(np.cumsum(squares[order]), theta * squares.sum()) + 1
        assert marked(squares, "doerfler", theta) == sorted(order[:fewest])
        assert marked(squares, "fraction", theta) == sorted(
            order[: int(np.ceil(theta * len(order)))]
        )
        large = np.flatnonzero(np.sqrt(squares) >= theta * np.sqrt(squares.max()))
        assert marked(squares, "maximum", theta) == large.tolist()


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_markings_match_a_sort(ranks):
    on_ranks(ranks, random_markings)


def test_ties_within_round_off_are_marked_together():
    assert marked([1, 1 + 1e-12, 1 - 1e-12, 0.1], "doerfler", 0.2) == [0, 1, 2]


def test_edge_cases():
    assert marked([0, 0], "doerfler", 0.5) == []
    assert marked([0, 3, 1], "doerfler", 1) == [1, 2]
    assert marked([0, 3, 1], "uniform", 0.5) == [0, 1, 2]
    with pytest.raises(dgapost.InputError, match="finite"):
        marked([1, np.nan], "doerfler", 0.5)
