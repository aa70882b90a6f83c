"""``mesh.scale``, and the keys that go with a mesh file."""

from pathlib import Path

import pytest

import dgapost

MESH = Path(__file__).parents[2] / "demos" / "heat_sink.msh"


def test_scale_multiplies_the_coordinates(tmp_path):
    plain = dgapost.read_mesh(MESH)
    (tmp_path / "p.toml").write_text(f"[mesh]\nfile = '{MESH}'\nscale = 1e-3")
    scaled = dgapost.load(tmp_path / "p.toml")["domain"]
    assert scaled.volume() == pytest.approx(1e-6 * plain.volume(), rel=1e-12)
    for name in plain.boundaries:
        assert scaled.area(name) == pytest.approx(1e-3 * plain.area(name), rel=1e-12)
    assert dgapost.shape("l_shape", 1, scale=2).volume() == pytest.approx(12)


@pytest.mark.parametrize("scale", [0, -1, float("nan"), float("inf"), "mm", [1, 2], True])
def test_a_scale_must_be_a_positive_number(scale):
    with pytest.raises(dgapost.InputError, match=r"mesh\.scale must be"):
        dgapost.read_mesh(MESH, scale=scale)
    with pytest.raises(dgapost.InputError, match=r"mesh\.scale must be"):
        dgapost.shape("square", scale=scale)


def test_a_file_of_facets_goes_with_a_mesh_file():
    with pytest.raises(dgapost.InputError, match=r"mesh\.facets goes with mesh\.file"):
        dgapost.load("peak", "mesh.facets=facets.xdmf")
