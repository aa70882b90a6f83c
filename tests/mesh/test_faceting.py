"""The note on flat facets that stand for a round surface."""

import re

import numpy as np
import pytest
from curved_meshes import round_arrays, write_gmsh
from scipy.spatial import Delaunay
from support import on_ranks

import dgapost
from dgapost.mesh.domain import layout_of
from dgapost.mesh.first.faceting import FACETED


def read(folder, points, cells):
    """Write a mesh in Gmsh's format 2.2, and read it."""
    nodes = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).tolist()
    elements = [[{3: 2, 4: 4}[len(cell)], 2, 1, 1, *(cell + 1)] for cell in cells]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in ("Nodes", nodes), ("Elements", elements):
        body = (" ".join(map(str, [index, *row])) for index, row in enumerate(rows, 1))
        lines += [f"${name}", str(len(rows)), *body, f"$End{name}"]
    path = folder / "mesh.msh"
    path.write_text("\n".join(lines) + "\n")
    return dgapost.read_mesh(path)


def noted(domain):
    """Return the gap and the range of the effect that the note gives, or None without one."""
    for note in layout_of(domain).outline.notes:
        if note.startswith(FACETED):
            found = re.search(r"about (\S+) from .* by (\S+)% to (\S+)%", note)
            return float(found[1]), float(found[2]) / 100, float(found[3]) / 100
    return None


def regular(sides):
    angles = 2 * np.pi * np.arange(sides) / sides
    return np.column_stack([np.cos(angles), np.sin(angles)])


def fan(outline, parts=1):
    """Mesh a polygon from its centre, with so many edges along each side."""
    outline = np.array(outline, float)
    steps = np.arange(parts)[:, None] / parts
    rim = np.concatenate([a + steps * (b - a) for a, b in zip(outline, np.roll(outline, -1, 0))])
    count = len(rim)
    cells = [[*sorted([k, (k + 1) % count]), count] for k in range(count)]
    return np.vstack([rim, rim.mean(axis=0)]), np.array(cells)


def extruded(points, cells):
    n = len(points)
    solids = [
        cell
        for a, b, c in cells
        for cell in ([a, b, c, c + n], [a, b, b + n, c + n], [a, a + n, b + n, c + n])
    ]
    return np.array([[*point, z] for z in (0, 1) for point in points]), np.array(solids)


@pytest.mark.parametrize("sides", [7, 8, 12, 60])
@pytest.mark.parametrize("solid", [False, True])
def test_a_disc_and_a_cylinder_are_noted_with_their_gap(tmp_path, sides, solid):
    mesh = fan(regular(sides))
    domain = read(tmp_path, *(extruded(*mesh) if solid else mesh))
    gap, low, high = noted(domain)
    lost = np.pi - domain.volume()
    assert gap == pytest.approx(lost / (2 * np.pi), rel=0.35)
    # The flow along a wire, and that from it to a shield of 100 times its radius.
    along = lost / np.pi
    assert 0.65 * high < along < 1.35 * high
    assert low < along / 2 / np.log(100) < high


def test_a_ball_is_noted_with_its_gap(tmp_path):
    domain = read(tmp_path, *round_arrays(3, 3)[:2])
    assert noted(domain)[0] == pytest.approx(1 / 3 - domain.volume() / (4 * np.pi), rel=0.4)


CHAMFERED = [[1, 0], [9, 0], [10, 1], [10, 5], [9, 6], [1, 6], [0, 5], [0, 1]]
POLYGONS = {
    "hexagon": (regular(6), 1),
    "octagon": (regular(8), 2),
    "dodecagon": (regular(12), 3),
    "chamfers": (CHAMFERED, 1),
    "finer chamfers": (CHAMFERED, 3),
    "star": (regular(16) * (1 + 0.1 * (-1) ** np.arange(16))[:, None], 1),
    "gambrel roof": ([[0, 0], [10, 0], [10, 4], [8, 7], [5, 8], [2, 7], [0, 4]], 2),
}


@pytest.mark.parametrize("name", POLYGONS)
@pytest.mark.parametrize("solid", [False, True])
def test_a_true_polygon_is_not_noted(tmp_path, name, solid):
    mesh = fan(*POLYGONS[name])
    points, cells = extruded(*mesh) if solid else mesh
    turn = np.linalg.qr(np.random.default_rng(0).random((points.shape[1],) * 2))[0]
    assert noted(read(tmp_path, np.round(points @ turn, 5), cells)) is None


def test_rough_ground_is_not_noted(tmp_path):
    plan = np.random.default_rng(1).random((64, 2)) / 3 + np.indices((8, 8)).reshape(2, -1).T
    plan = np.vstack([plan, [[-1, -1], [8, -1], [8, 8], [-1, 8]]])
    points, cells = extruded(plan, np.sort(Delaunay(plan).simplices))
    points[:, 2] *= 1 + 0.2 * np.random.default_rng(2).random(len(points))
    assert noted(read(tmp_path, points, cells)) is None


def notes(folder):
    """Return the note of a straight disc and of a ball. A curve or curved cells take it away."""
    found = []
    for dim, formula in (2, "x^2 + y^2 - 1"), (3, "x^2 + y^2 + z^2 - 1"):
        domain = dgapost.read_mesh(write_gmsh(folder / "straight.msh", dim, 1, 2))
        assert noted(domain)
        assert not noted(dgapost.with_curves(domain, {"rim": formula}))
        assert not noted(dgapost.read_mesh(write_gmsh(folder / "curved.msh", dim, 2, 2)))
        found.append(layout_of(domain).outline.notes)
    return found


def test_a_curve_takes_the_note_away(tmp_path):
    notes(tmp_path)


@pytest.mark.long
def test_the_note_is_the_same_on_any_ranks(tmp_path):
    assert on_ranks(3, notes, tmp_path) == notes(tmp_path)
