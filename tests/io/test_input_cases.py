"""Each folder of ../shared/cases/input gives the result of its EXPECTED.txt, on 1 and 2 ranks."""

import pytest
from support import MESHES, on_ranks

import dgapost

CASES = MESHES.parent / "cases" / "input"
pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(not CASES.is_dir(), reason="../shared/cases/input is absent"),
]


def outcome(name, *settings):
    """A run's numbers and notes, or its refusal."""
    try:
        step = dgapost.solve(**dgapost.load(CASES / name / "problem.toml", *settings))
    except dgapost.InputError as error:
        return {"refusal": str(error)}
    return {
        "integral": step.integral,
        "outflow": dict(step.boundary_flux),
        "goal": step.goal and (step.goal.lower, step.goal.upper),
        "status": step.status,
        "notes": " ".join(note for level in step.history for note in level["notes"]),
    }


# u = x for x < 1, and 1 + (x - 1) / 3 beyond.
LAYERS = """format_inp format_med format_mesh format_vtu hexahedra mixed_tri_quad msh1 msh40
msh20_names_without_dimension parametric22 partitioned41 plane_xz region_named_default xdmf_mixed
xdmf_two_files"""
LINEAR = "format_dolfin_xml format_exodus format_netgen meshio_default_msh xdmf_grid_in_collection"
INTEGRALS = dict.fromkeys(LAYERS.split(), 5 / 3) | dict.fromkeys(LINEAR.split(), 2)
INTEGRALS |= {"netgen_gmsh2_export": 1 / 2, "unused_dangling_curve": 1, "xdmf_legacy_reference": 1}
INTEGRALS |= {"pinched_vertex": 1}
NOTES = {
    "hexahedra": "split into tetrahedra",
    "mixed_tri_quad": "split into triangles",
    "nearly_coincident_nodes": "(0.666667, 0.333333) are only 1e-09 apart",
    "only_bottom_physical": "the run is 1D",
    "periodic_ignored": "$Periodic section is ignored",
    "unfused_touching_2d": "are not joined",
}
REFUSALS = {"overlapping_bodies": "bodies overlap", "saveall22": "Mesh.SaveAll"}
NAMES = sorted({*INTEGRALS, *NOTES, *REFUSALS, "thin_aquifer_multigrid"})


def outcomes():
    found = {name: outcome(name) for name in NAMES}
    found["medit as given"] = found["format_mesh"]
    found["aquifer, degree 2"] = outcome("thin_aquifer_multigrid", "method.degree=2")
    # Gmsh wrote the numbers of the curves into this file, 4 and 6, and not the problem's 11 and 12.
    robin = "6.robin={coefficient=3, value=5}"
    found["format_mesh"] = outcome(
        "format_mesh", f"boundary={{4.dirichlet=0, {robin}, default.neumann=0}}"
    )
    return found


@pytest.fixture(scope="module", params=[1, 2])
def found(request):
    return on_ranks(request.param, outcomes)


def test_no_folder_is_left_out():
    assert sorted(folder.name for folder in CASES.iterdir()) == NAMES


@pytest.mark.parametrize("name", INTEGRALS)
def test_the_integral(found, name):
    assert found[name]["integral"] == pytest.approx(INTEGRALS[name], abs=1e-8)
    if name in LAYERS.split():
        outflow = found[name]["outflow"]
        (left,) = (outflow[key] for key in ("left", "11", "4") if key in outflow)
        assert left == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("name", NOTES)
def test_the_note(found, name):
    assert NOTES[name] in found[name]["notes"]


@pytest.mark.parametrize("name", REFUSALS)
def test_the_refusal(found, name):
    assert REFUSALS[name] in found[name]["refusal"]


def test_a_tag_that_the_file_lacks_is_not_guessed(found):
    assert "unknown boundary '11'. Known: 2, 4, 6" in found["medit as given"]["refusal"]


def test_a_pinched_vertex_carries_nothing(found):
    assert found["pinched_vertex"]["status"] == "converged"
    assert found["pinched_vertex"]["outflow"] == pytest.approx({"left": 0, "right": 0}, abs=1e-9)


def test_a_region_named_default_is_that_region(found):
    assert found["region_named_default"]["goal"] == pytest.approx((1 / 2, 1 / 2), abs=1e-8)


def test_multigrid_converges_on_a_thin_layer(found):
    assert "did not converge" not in found["thin_aquifer_multigrid"]["notes"]
    assert found["thin_aquifer_multigrid"]["status"] == "max_dofs"
    assert found["aquifer, degree 2"]["integral"] == pytest.approx(2e7 / 3, rel=1e-6)
