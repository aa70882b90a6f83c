"""Gmsh's elements with nodes on their edges alone, some of which have a complete one's count."""

import numpy as np
import pytest

import dgapost
from dgapost.mesh.domain import layout_of
from dgapost.mesh.readers.gmsh.elements import LOOKALIKES

TRIANGLES = {3: 20, 4: 22, 5: 24, 6: 52, 7: 53, 8: 54}
QUADRILATERALS = {3: 39, 4: 40, 9: 60}
CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1)]


def square(folder, kind, order, cells, sag):
    """Write the unit square, with the nodes of its bottom at y = -sag(x)."""
    nodes, lines, steps = {}, [], np.arange(1, order)
    for number, cell in enumerate(cells, 1):
        corners = np.array(CORNERS)[cell]
        ends = zip(corners, np.roll(corners, -1, axis=0))
        places = [*(order * corners), *(order * a + n * (b - a) for a, b in ends for n in steps)]
        row = [nodes.setdefault(tuple(place), len(nodes) + 1) for place in places]
        lines.append(f"{number} {kind} 2 1 1 {' '.join(map(str, row))}")
    points = [
        f"{n} {i / order:.17g} {j / order if j else -sag(i / order):.17g} 0"
        for (i, j), n in nodes.items()
    ]
    text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for title, entries in ("Nodes", points), ("Elements", lines):
        text += [f"${title}", str(len(entries)), *entries, f"$End{title}"]
    (folder / "square.msh").write_text("\n".join(text) + "\n")
    return dgapost.read_mesh(folder / "square.msh")


def test_only_four_types_look_complete():
    assert sorted(LOOKALIKES) == [24, 40, 53, 60]


@pytest.mark.parametrize(("order", "kind"), TRIANGLES.items())
def test_triangles_keep_a_curve_of_their_full_order(tmp_path, order, kind):
    domain = square(tmp_path, kind, order, [[0, 1, 2], [0, 2, 3]], lambda x: (x - x**order) / 20)
    assert not layout_of(domain).outline.straightened
    assert domain.volume() == pytest.approx(1 + (1 / 2 - 1 / (order + 1)) / 20, rel=1e-12)


@pytest.mark.parametrize("order", [5, 7])
def test_one_node_off_a_triangles_side_is_seen(tmp_path, order):
    cells, kind = [[0, 1, 2], [0, 2, 3]], TRIANGLES[order]
    domain = square(tmp_path, kind, order, cells, lambda x: 1e-3 * (x == 1 / order))
    weight = {5: 75 / 288, 7: 3577 / 17280}[order]  # Of the closed Newton-Cotes rule.
    assert domain.volume() == pytest.approx(1 + 1e-3 * weight, rel=1e-12)


@pytest.mark.parametrize(("order", "kind"), QUADRILATERALS.items())
@pytest.mark.parametrize("shift", [0, 1e-3])
def test_one_node_off_a_quadrilaterals_side_is_seen(tmp_path, order, kind, shift):
    domain = square(tmp_path, kind, order, [[0, 1, 2, 3]], lambda x: shift * (x == 1 / order))
    assert bool(layout_of(domain).outline.straightened) == bool(shift)
