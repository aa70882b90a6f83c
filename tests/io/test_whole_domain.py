"""A checkpoint and a problem's identity hold every field of a domain."""

import json
import shutil
from dataclasses import fields, is_dataclass, replace

from mpi4py import MPI

import numpy as np
import pytest
from support import ROOT, on_ranks, once
from test_restart import solve

import dgapost
from dgapost.io.identity import identity, require_same
from dgapost.io.outline import REBUILT
from dgapost.mesh.carried import FileData
from dgapost.mesh.cells import Cells
from dgapost.mesh.domain import Outline, PeriodicPair, layout_of
from dgapost.mesh.groups import Group, Groups
from dgapost.mesh.reference import Reference, reference

SAMPLE = ROOT / "tests" / "samples" / "format_1_points"
ONE, OTHER = Group(7, "one", (70,)), Group(8, "", (80, 81))
FILE = FileData(
    5e-7, "triangle", np.eye(3), np.array([[0, 1, 2]]), {"k": np.ones(1)}, {"v": np.ones(3)}
)

UNUSUAL = {
    "cell": reference("quadrilateral"),
    "regions": Groups("region", (ONE, OTHER), ((9, "gone", "has no elements."),)),
    "boundaries": Groups("boundary", (OTHER, ONE), ((9, "gone", "has no elements."),)),
    "notes": ("A note.",),
    "curve_degree": 4,
    "digest": "2 cells #0",
    "stated_curves": (({"one": "x - a"}, {"a": 2.0}),),
    "file": FILE,
    "warped_arrays": ("k",),
    "axisymmetric": True,
    "points": ((1, "rim", np.array([[0, 1], [0, 1], [np.nan, np.nan]])),),
    "periodic_pairs": (PeriodicPair(ONE, OTHER, (0.0, 1.0)),),
    "changes": ("axis",),
    "cell_digests": {"keys": "#0"},
}
"""For each field of an outline, a value that a built-in shape does not have."""


def assert_same(one, other):
    assert type(one) is type(other)
    if isinstance(one, Reference):
        assert one is other
    elif is_dataclass(one):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, dict):
        assert_same(tuple(one.items()), tuple(other.items()))
    elif isinstance(one, tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(one, other, strict=True)


def test_every_field_is_tried():
    assert {field.name for field in fields(Outline)} == UNUSUAL.keys() | {"comm", "curves"}
    assert REBUILT.keys() == {"comm", "curves"}


def save_and_load(folder):
    domain = dgapost.shape("unit_square", 2)
    step, layout = once(dgapost.Problem(source=1), domain, estimator="residual"), layout_of(domain)
    file = FILE if MPI.COMM_WORLD.rank == 0 else FileData(FILE.round_off)
    layout.outline = replace(layout.outline, **UNUSUAL | {"cell": layout.cell, "file": file})
    dgapost.save(step, folder, report=False)
    loaded = layout_of(dgapost.load_result(folder).domain)
    for name in UNUSUAL:
        assert_same(getattr(loaded.outline, name), getattr(layout.outline, name))
    assert_same(loaded.cells, layout.cells)
    assert [curve.group for curve in loaded.outline.curves] == [ONE]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_a_checkpoint_keeps_every_field(tmp_path, ranks):
    on_ranks(ranks, save_and_load, tmp_path)


def identity_of(domain):
    return identity({"problem": dgapost.Problem(), "domain": domain, "method": dgapost.Method()})


@pytest.mark.parametrize("name", sorted(UNUSUAL.keys() - {"notes"}))
def test_the_identity_has_every_field_but_the_wording_of_notes(name):
    layout = layout_of(domain := dgapost.shape("unit_square", 1))
    before = identity_of(domain)
    layout.outline = replace(layout.outline, **{name: UNUSUAL[name]})
    with pytest.raises(dgapost.InputError, match="different problem: mesh"):
        require_same("out", before, identity_of(domain))


@pytest.mark.parametrize("name", [field.name for field in fields(Cells)])
def test_the_identity_has_every_array_of_the_cells(name):
    layout = layout_of(domain := dgapost.shape("unit_square", 1))
    layout.cells = replace(layout.cells, bulge=np.ones((layout.owned, 6, 2)))
    before, changed = identity_of(domain), getattr(layout.cells, name).copy()
    first = changed.flat[0]
    changed.flat[0] = np.nextafter(first, 9) if changed.dtype.kind == "f" else first + 1
    layout.cells = replace(layout.cells, **{name: changed})
    with pytest.raises(dgapost.InputError, match="different problem: mesh"):
        require_same("out", before, identity_of(domain))


@pytest.mark.long
@pytest.mark.parametrize("released", [True, False])
def test_a_run_with_named_points_resumes_unless_one_moved(tmp_path, capsys, released):
    """The sample was written by a release with format 1, and is never written again."""
    folder = shutil.copytree(SAMPLE, tmp_path / "sample")
    job, mesh = (folder, folder / "problem.toml"), (folder / "square.msh").read_text()
    if not released:
        solve(*job, flag="--overwrite")
    (index,) = folder.rglob("index.json")
    assert json.loads(index.read_text())["format"] == (1 if released else 2)
    old = dgapost.load_result(folder)
    assert [name for _, name, _ in layout_of(old.domain).outline.points] == ["heater"]

    swapped = mesh.replace('1 2 "left"', '1 9 "left"').replace("1 2 2 4 ", "1 2 9 4 ")
    for text, key in (mesh.replace("0.25 0.5 0", "0.75 0.5 0"), "points.heater"), (swapped, ""):
        assert text != mesh
        (tmp_path / "other.msh").write_text(text)
        assert solve(*job, f"mesh.file={tmp_path / 'other.msh'}", flag="--resume") == 2
        assert f"different problem: mesh.{key}" in capsys.readouterr().err

    for levels in 3, 4:
        solve(*job, f"adapt.max_levels={levels}", flag="--resume")
    last = dgapost.load_result(folder)
    assert (last.level, last.history[:2]) == (3, old.history)
    assert last.goals["q"].guaranteed
    assert last.goals["q"].lower <= 0.75 <= last.goals["q"].upper
