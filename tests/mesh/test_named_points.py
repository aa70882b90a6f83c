import numpy as np
import pytest

import dgapost
from dgapost import InputError
from dgapost.mesh.domain import layout_of
from dgapost.mesh.first.arrays import distribute
from dgapost.mesh.first.elements import collect
from dgapost.mesh.points import named_point
from dgapost.mesh.record import Block, MeshFile

MESH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
0 1 "Tip"
0 2 "ends"
0 3 "loose"
0 4 "above"
$EndPhysicalNames
$Nodes
5
1 0 0 0
2 4 0 0
3 0 2 0
4 1 0.5 0
5 1 0.5 1
$EndNodes
$Elements
7
1 15 2 1 1 3
2 15 2 2 2 1
3 15 2 2 3 2
4 15 2 3 4 4
5 15 2 4 5 5
6 15 2 7 3 2
7 2 2 1 1 1 2 3
$EndElements
"""


@pytest.fixture
def domain(tmp_path):
    (tmp_path / "mesh.msh").write_text(MESH)
    return dgapost.read_mesh(tmp_path / "mesh.msh", scale=0.5)


def test_physical_points_are_scaled_and_survive_refinement(domain):
    outline = layout_of(dgapost.refine(domain)).outline
    found = [named_point(outline, key).tolist() for key in ("Tip", "tip", 1, "loose", 7, "7")]
    assert found == [[0, 1]] * 3 + [[0.5, 0.25]] + [[2, 0]] * 2


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("lose", "unknown physical point 'lose'. Did you mean 'loose'"),
        ("ends", r"several nodes, as at \(0, 0\) and \(2, 0\)"),
        ("above", "does not lie in the plane"),
    ],
)
def test_what_is_not_one_point_is_refused(domain, key, message):
    with pytest.raises(InputError, match=message):
        named_point(layout_of(domain).outline, key)


def test_a_point_in_place_of_a_boundary_is_told_its_uses(domain):
    with pytest.raises(InputError, match=r"is a point\. It can be the 'at' of a point source"):
        domain.area("tip")


def test_a_set_of_one_node_is_a_point():
    points, cells = np.array([[0, 0], [4, 0], [0, 2]]), np.array([[0, 1, 2]])
    file = MeshFile(points, [Block("triangle", (), cells)], node_sets=[(3, "tip", np.array([2]))])
    domain = distribute(None, lambda: collect(file))
    assert named_point(layout_of(domain).outline, "tip").tolist() == [0, 2]
    with pytest.raises(InputError, match="the 'point' of a goal"):
        domain.area("tip")
