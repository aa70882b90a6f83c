import errno
import json
import os
import resource
import shutil

import kills
import numpy as np
import pytest
from support import ROOT, all_cells, assert_same_numbers, measures, on_ranks, run

import dgapost
from dgapost.cli import main
from dgapost.store.lock import exclusive

QUICK = "l_shape_load", "estimator.name=residual"


def solve(folder, name, *settings, flag=None):
    sets = [word for setting in settings for word in ("--set", setting)]
    flags = [flag] if flag else []
    return main(["solve", str(name), "--out", str(folder), "--no-report", *sets, *flags])


def content(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.long
def test_a_killed_run_ends_as_the_unbroken_one(tmp_path):
    expected = kills.unbroken(tmp_path / "unbroken")
    finished = [kills.trial(seed, tmp_path / str(seed), expected)[1] for seed in range(3)]
    assert min(finished) < len(expected[1])


CASES = {
    "hanging": (*QUICK, "adapt.refinement=hanging"),
    "coarsening": (*QUICK, "adapt.coarsen=0.3"),
    "quadrilaterals": ("l_shape_load", "mesh.cell=quadrilateral"),
    "curves": ("hemker", "method.degree=1", "mesh.n=1"),
    "goal": ("l_shape_load", "goal.weight=1"),
    "bsdg": ("l_shape_load", "method.name=bsdg"),
    "conforming": (*QUICK, "method.name=conforming", "method.degree=3"),
    "regions": ("battery", "estimator.name=residual"),
    "two cells": (*QUICK, "mesh={shape = 'unit_square', n = 1}"),
    "1D": (*QUICK, "mesh.shape=unit_interval"),
    "3D": (*QUICK, "mesh={shape = 'unit_cube', n = 1}"),
}


def solve_all(folder, levels):
    for key, case in CASES.items():
        assert solve(folder / key, *case, f"adapt.max_levels={levels}", flag="--resume") == 0


@pytest.mark.long
def test_each_kind_of_run_resumes_on_other_ranks(tmp_path):
    for ranks, levels in (1, 1), (3, 3), (1, 4):
        on_ranks(ranks, solve_all, tmp_path, levels)
    for key, case in CASES.items():
        whole, resumed = run(*case, "adapt.max_levels=4"), dgapost.load_result(tmp_path / key)
        assert_same_numbers(whole.history, resumed.history)
        assert np.allclose(all_cells(whole.domain), all_cells(resumed.domain), 0, 1e-13), key
        assert measures(resumed.domain) == pytest.approx(measures(whole.domain))
        points = np.mean(all_cells(whole.domain)[:20], axis=1) + 1e-4
        assert resumed.evaluate(points) == pytest.approx(whole.evaluate(points), abs=1e-8), key
        assert resumed.settings["estimator"] == whole.settings["estimator"]


@pytest.mark.long
def test_a_tighter_tolerance_goes_on_and_the_same_one_solves_nothing(tmp_path):
    assert solve(tmp_path, *QUICK, "adapt.tolerance=0.7") == 0
    first = dgapost.load_result(tmp_path).history
    assert solve(tmp_path, *QUICK, "adapt.tolerance=0.7", flag="--resume") == 0
    assert dgapost.load_result(tmp_path).history == first
    assert solve(tmp_path, *QUICK, "adapt.tolerance=0.3", flag="--resume") == 0
    last = dgapost.load_result(tmp_path)
    assert last.history[: len(first)] == first
    assert (last.status, last.estimate.total <= 0.3) == ("converged", True)


@pytest.mark.long
@pytest.mark.parametrize(
    ("setting", "key"),
    [
        ("equation.source=2", "equation.source was 1"),
        ("mesh.n=3", "mesh.content"),
        ("method.degree=2", "method.degree"),
        ("estimator.name=flux", "estimator.name"),
        ("boundary.default.dirichlet=1", "boundary.default"),
        ("goal.weight=1", "goal was not given"),
    ],
)
def test_a_different_problem_is_refused(tmp_path, capsys, setting, key):
    solve(tmp_path, *QUICK, "adapt.max_levels=1")
    before = content(tmp_path)
    assert solve(tmp_path, *QUICK, setting, flag="--resume") == 2
    assert f"different problem: {key}" in capsys.readouterr().err
    assert content(tmp_path) == before


@pytest.mark.long
def test_a_mesh_file_may_move_but_not_change(tmp_path):
    text = (ROOT / "demos" / "heat_sink.msh").read_text()
    (tmp_path / "moved.msh").write_text(text)
    swapped = text.replace('"chip"', '"_"').replace('"aluminium"', '"chip"')
    (tmp_path / "changed.msh").write_text(swapped.replace('"_"', '"aluminium"'))
    job = tmp_path / "out", ROOT / "demos" / "heat_sink.toml", "adapt={max_levels = 1}"
    assert solve(*job) == 0
    assert solve(*job, f"mesh.file={tmp_path / 'moved.msh'}", flag="--resume") == 0
    assert solve(*job, f"mesh.file={tmp_path / 'changed.msh'}", flag="--resume") == 2


def fill_the_disk(folder):
    """Only the last rank runs out of room."""
    run(*QUICK, "adapt.max_levels=1")
    comm = dgapost.shape("unit_square", 1).mesh.comm
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank == comm.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    return comm.allgather(solve(folder, *QUICK, "adapt.max_levels=7"))


@pytest.mark.long
def test_a_full_disk_leaves_the_last_level_whole(tmp_path):
    assert on_ranks(2, fill_the_disk, tmp_path) == [1, 1]
    last = dgapost.load_result(tmp_path)
    assert (last.status, 0 < last.level < 6) == ("failed", True)
    assert solve(tmp_path, *QUICK, "adapt.max_levels=7", flag="--resume") == 0
    whole = run(*QUICK, "adapt.max_levels=7")
    assert_same_numbers(dgapost.load_result(tmp_path).history, whole.history)


@pytest.mark.long
@pytest.mark.parametrize("writes", range(12))
def test_any_write_may_be_the_last(tmp_path, monkeypatch, writes):
    solve(tmp_path, *QUICK, "adapt.max_levels=2")
    room, replace = iter(range(writes)), os.replace

    def failing(*paths):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(*paths)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        assert solve(tmp_path, *QUICK, "adapt.max_levels=4", flag="--resume") == 1
    last = dgapost.load_result(tmp_path)
    assert last.level >= 1
    assert last.cells == last.history[-1]["cells"]


def test_damaged_files_give_the_same_step_or_an_input_error(tmp_path):
    solve(tmp_path, *QUICK, "adapt.max_levels=2")
    clean, random, refused = dgapost.load_result(tmp_path), np.random.default_rng(0), 0
    for path, whole in content(tmp_path).items():
        for trial in range(40 if path.suffix in (".json", ".npz") else 0):
            at = random.integers(len(whole))
            flipped = bytes([whole[at] ^ 1 << random.integers(4)])
            path.write_bytes(whole[:at] + (flipped + whole[at + 1 :] if trial % 4 else b""))
            try:
                step = dgapost.load_result(tmp_path)
            except dgapost.InputError as error:
                refused += str(tmp_path) in str(error)
            else:
                assert step.history == clean.history
                assert all_cells(step.domain) == all_cells(clean.domain)
                assert (step.solution.x.array == clean.solution.x.array).all()
        path.write_bytes(whole)
    assert refused > 80


def test_a_newer_format_is_refused(tmp_path):
    solve(tmp_path, *QUICK, "adapt.max_levels=1")
    (path,) = tmp_path.rglob("index.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 3}))
    with pytest.raises(dgapost.InputError, match="Upgrade dgapost"):
        dgapost.load_result(tmp_path)


def test_two_runs_do_not_share_a_folder(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("dgapost.store.lock.GRACE", 0.1)
    with exclusive(tmp_path):
        assert solve(tmp_path, *QUICK, flag="--resume") == 2
    assert "another run" in capsys.readouterr().err


def test_files_of_format_1_open_and_resume(tmp_path):
    """The sample is never written again: it stands for the files that users have."""
    sample = shutil.copytree(ROOT / "tests" / "samples" / "format_1", tmp_path / "sample")
    old = dgapost.load_result(sample)
    fresh = dgapost.solve(**dgapost.load(sample / "problem.toml"))
    assert old.evaluate([[0.3, 0.4]]) == pytest.approx(fresh.evaluate([[0.3, 0.4]]))
    assert measures(old.domain) == pytest.approx(measures(fresh.domain))
    assert old.goal.lower < fresh.goal.value < old.goal.upper
    assert solve(sample, sample / "problem.toml", "adapt.max_levels=3", flag="--resume") == 0
    assert dgapost.load_result(sample).history[:2] == old.history
