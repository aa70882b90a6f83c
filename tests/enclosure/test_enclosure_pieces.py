"""The pieces tile their roots, on any number of ranks, and inherit true signs."""

import numpy as np
import oracle
import pytest
from enclosure_checks import excess, in_space, round_off, run, subdivided, traced
from support import on_ranks

from dgapost.enclosure.approximant import Enclosure
from dgapost.enclosure.pieces import UNSET, Pieces, bisected, cut, cut_band, cut_slabs, edges_of
from dgapost.enclosure.taylor import Code


def assert_tiling(pieces, roots, rng):
    """The shares are the volumes, they add up, and a random point lies in just one piece."""
    assert pieces.share == pytest.approx(np.abs(np.linalg.det(pieces.corners)), abs=1e-13)
    assert np.bincount(pieces.root, pieces.share, roots) == pytest.approx(np.ones(roots))
    solid = pieces[pieces.share > 1e-13]
    points = rng.dirichlet(np.ones(pieces.corners.shape[1]), 20)
    for inside in (points @ np.linalg.inv(solid.corners) > 0).all(axis=2).T:
        assert (np.bincount(solid.root[inside], minlength=roots) == 1).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_cuts_tile_their_roots(dim):
    rng, whole = np.random.default_rng(dim), Pieces.whole(40, dim, 2)
    plane = rng.normal(size=(40, dim + 1)) * (rng.random((40, dim + 1)) < 0.8)
    assert_tiling(bisected(whole, rng.integers(len(edges_of(dim)), size=40)), 40, rng)

    assert_tiling(cut_slabs(whole, rng.normal(size=plane.shape), 3), 40, rng)

    pieces, parents, values = cut(whole, plane)
    assert_tiling(pieces, 40, rng)
    assert values == pytest.approx(np.einsum("pcb,pb->pc", pieces.corners, plane[parents]))
    assert ((values >= 0).all(axis=1) | (values <= 0).all(axis=1)).all()

    band, sign = rng.random(40) / 2, rng.integers(2, size=40)
    outer, inner = cut_band(whole, plane, band, sign)
    assert_tiling(Pieces.join([outer, inner]), 40, rng)
    values = np.einsum("pcb,pb->pc", outer.corners, plane[outer.root])
    states = outer.states[np.arange(len(outer)), sign[outer.root]]
    assert (states[:, None] * values >= band[outer.root, None] - 1e-14).all()
    assert (inner.states == UNSET).all()
    assert (whole.states == UNSET).all()


@pytest.mark.parametrize("inner", ["1", "exp(9 * (x * x)) - 5000"], ids=["one sign", "two signs"])
def test_a_band_holds_the_zeros_of_its_sign(inner):
    """The second sign has a narrow model within its branch, which is false outside it."""
    texts = "x * x - 0.8", inner
    tape, signs = traced(*texts)
    branch = tape.switch("where", signs[1], tape.zero, tape.zero, tape.one)
    slot = tape.switch("where", signs[0], tape.zero, tape.zero, branch)
    models = run(Code(tape, [slot], 1, 2), in_space(0, 1))[0]
    assert models.sign >= 0
    for x in np.linspace(0, 1, 21):
        truth = oracle.value(oracle.parse(texts[models.sign]), [x])
        assert abs(truth - models.plane @ [1 - x, x]) <= models.band + 1e-14


@pytest.mark.parametrize(
    "text", ["tanh(30 * (x + y / 3 - 0.5))", "where(x < 0.3, 1, exp(y))"], ids=["layer", "line"]
)
def test_the_leaves_tile_the_cells(text):
    simplices, _, leaves = subdivided(text, 2, tolerance=1e-3)
    assert len(leaves) > len(simplices)
    assert_tiling(leaves.pieces, len(simplices), np.random.default_rng(5))


def check_leaves(tree, dim, rng, count):
    """Compare some leaves with the oracle, first of all those that inherit a sign."""
    simplices, code, leaves = subdivided(tree, dim, tolerance=1e-2)
    assert_tiling(leaves.pieces, len(simplices), rng)
    inherits = (leaves.pieces.states != UNSET).any(axis=1)
    rows = np.argsort(rng.random(len(leaves)) - 0.5 * inherits * rng.integers(2, size=len(leaves)))
    for row, corners in zip(rows[:count], simplices.physical(leaves.pieces[rows[:count]])):
        for barycentric in oracle.sample_points(rng, dim, 2)[: dim + 3]:
            point = [*oracle.point_of(barycentric, corners), 0, 0]
            try:
                truth = float(oracle.value(tree, point))
                miss = excess(truth, barycentric, code, leaves.models[row])
                miss -= 1e-11 * (1 + abs(truth))
                if not miss <= 0:
                    reach = simplices.corners[leaves.pieces.root[row]]
                    miss -= round_off(lambda p: oracle.value(tree, p), point, reach, truth)
            except oracle.NoValueError:
                continue
            assert miss <= 0, (tree, corners.tolist(), barycentric, truth, leaves.models[row])
    return inherits.sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "dim"),
    [
        ("where(sin(9 * x) < x * x, 1, -x)", 1),
        ("where(x * x + y * y < 0.5 and sin(3 * x) > y, 1, -x)", 2),
        ("sqrt(max(0.4 - x * x - y * y, 0)) + atan2(y - x * x, x - 0.6)", 2),
        ("where(x * x + y * y + z * z < 0.5, 1, y)", 3),
    ],
)
def test_the_leaves_tile_the_cells_and_inherit_true_signs(text, dim):
    assert check_leaves(oracle.parse(text), dim, np.random.default_rng(4), 150) > 0


def all_leaves():
    """For some formulas, a row for each leaf of all ranks. Two cells leave a third rank empty."""
    found = []
    for text, dim, cells in (
        ("where((x - 0.4137) ** 2 + (y - 0.5821) ** 2 < 0.09, 1, x)", 2, 1),
        ("1 / sqrt(x * x + y * y) + sin(9 * y)", 2, 3),
        ("abs(x - 0.3) ** -0.5 + where(x * x < 0.5, 0, 1)", 1, 2),
        ("where(x + y < 0.7, exp(z), 0)", 3, 1),
    ):
        simplices, code, leaves = subdivided(text, dim, cells, tolerance=1e-3)
        Enclosure(leaves, code, len(simplices)).approximant(0, 2)
        centres = simplices.physical(leaves.pieces).mean(axis=1)
        rows = np.column_stack([centres, leaves.models.rest, leaves.models.polynomial[:, :, 0]])
        rows = np.concatenate(simplices.comm.allgather(rows))
        found.append(rows[np.argsort(rows[:, :dim] @ [1, np.pi, np.e][:dim])])
    return found


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_leaves_are_the_same_on_any_number_of_ranks(ranks):
    for serial, parallel in zip(all_leaves(), on_ranks(ranks, all_leaves)):
        assert serial.shape == parallel.shape
        assert np.allclose(serial, parallel, rtol=1e-6, atol=1e-12)
