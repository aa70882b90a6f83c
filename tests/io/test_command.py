import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import pyvista
from support import ROOT, command, python

import dgapost
from dgapost.cli import main

PROBLEM = """\
[mesh]
shape = "unit_square"
n = 2
[parameters]
"é" = 1e-3
[equation]
source = "1 + é*x"
[adapt]
max_levels = 2
"""
MESH = (ROOT / "demos" / "heat_sink.msh").read_text()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(PROBLEM)
    (tmp_path / "cut.msh").write_text(MESH[: len(MESH) // 2])
    (tmp_path / "flat.msh").write_text(
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 2 0 0\n$EndNodes\n"
        "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n"
    )
    return tmp_path


def result(folder):
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


BAD = {
    "mesh.file=none.msh": "none.msh: there is no such file",
    "mesh.file=cut.msh": "cut off",
    "mesh.file=flat.msh": "degenerate",
    "adapt.tolerence=1": "Did you mean 'tolerance'",
    "boundary.rigth.dirichlet=0": "Did you mean 'right'",
    "equation.source=sin(x": "equation.source: in the formula",
    "equation.diffusion=where(x + y > 1.6, -1, 1)": "not positive definite",
    "equation.source=sqrt(1.6 - x - y)": "equation.source is NaN",
    "boundary.default.neumann=0": "only Neumann conditions",
}
MORE_BAD = {
    "equation.diffusion=[[1, 2], [2, 1]]": "not positive definite",
    "equation.diffusion=[[1, 0.5], [0, 1]]": "not symmetric",
    "equation.diffusion=[1, 2]": "a scalar or a 2 by 2 matrix",
    "equation.diffusion=[[1, 2], [1]]": "differ in length",
    "equation.diffusion={steel = 1}": "unknown region 'steel'",
    "equation.diffusion=nan": "must be finite",
    "equation.reaction=log(x - 0.5)": "equation.reaction is NaN",
    "equation.exact=sqrt(x - 0.5)": "equation.exact is NaN",
    "equation.source=true": "must be a number",
    "equation.source=2020-01-01": "must be a number",
    "boundary.default.dirichlet=log(-1 - x)": "boundary.default is NaN",
    "boundary.default.dirichlet=exact": "equation.exact is not given",
    "boundary.left.dirichlet=0": "nothing is given for the boundary 'right'",
    "boundary.left=0": "must be a table",
    "method.degree=0": "from 1 to 8",
    "method.name=sip": "Did you mean 'sipg'",
    "estimator.name=resid": "Did you mean 'residual'",
    "adapt.theta=1.5": "at most 1",
    "mesh.n=100000": "the most for a first mesh",
    "format=2": "Upgrade dgapost",
    "adapt": "KEY=VALUE",
}


@pytest.mark.parametrize(("setting", "message"), (BAD | MORE_BAD).items())
def test_bad_input_gets_one_message(folder, capsys, setting, message):
    assert main(["solve", "p.toml", "--set", setting]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("dgapost: error: p.toml: ")
    assert message in line
    assert not (folder / "results").exists()


@pytest.mark.parametrize(("setting", "message"), BAD.items())
def test_bad_input_gets_one_message_on_three_ranks(folder, setting, message):
    done = command("solve", "p.toml", "--set", setting, ranks=3, timeout=120)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, done.stdout) == (2, "")
    assert message in line


@pytest.mark.long
def test_the_files_of_a_parallel_run(folder):
    settings = "--set", "method.degree=3", "--set", "equation={exact = 'x^3 + x*y'}"
    done = command("solve", "p.toml", "--out", "a b", *settings, "--no-report", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("effectivity") == 1
    data = result(folder / "a b")
    assert (data["format"], data["status"], data["ranks"]) == (1, "max_levels", 2)
    assert data["settings"]["method"]["degree"] == 3
    with open(folder / "a b" / "history.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["estimate"]) for row in rows] == [
        level["estimate"] for level in data["levels"]
    ]
    grid = pyvista.read(folder / "a b" / "solution.pvtu")
    assert grid.n_cells == data["levels"][-1]["cells"]
    assert set(grid.cell_data["rank"]) == {0, 1}


@pytest.mark.parametrize(
    ("shape", "exact"),
    [("unit_interval", "x^3"), ("unit_square", "x^3 + x*y"), ("unit_cube", "x^3 + x*y*z")],
)
def test_paraview_sees_the_whole_polynomial(tmp_path, shape, exact):
    settings = {"method": dgapost.Method(degree=3), "adapt": dgapost.Adapt(max_levels=1)}
    step = dgapost.solve(
        dgapost.Problem(exact=exact), dgapost.shape(shape, 1), estimator="residual", **settings
    )
    dgapost.save(step, tmp_path, report=False)
    dim = step.domain.mesh.topology.dim
    points = np.random.default_rng(0).random((20, 3)) * (np.arange(3) < dim)
    grid = pyvista.read(tmp_path / "solution.pvtu")
    expected = points[:, 0] ** 3 + (dim > 1) * points[:, :dim].prod(axis=1)
    assert pyvista.PolyData(points).sample(grid)["u"] == pytest.approx(expected, abs=1e-6)


def test_exit_statuses_and_earlier_results(folder):
    out = folder / "results" / "p"
    assert main(["solve", "p.toml", "--no-report", "--set", "adapt.tolerance=1e-9"]) == 3
    first = result(out)
    failing = "--set", "solver={pc_type = 'none', ksp_max_it = 1}"
    assert main(["solve", "p.toml"]) == 2
    assert main(["solve", "p.toml", "--overwrite", "--set", "equation.diffusion=-1"]) == 2
    assert main(["solve", "p.toml", "--overwrite", *failing]) == 1
    assert result(out) == first
    assert main(["solve", "p.toml", "--out", "other", *failing]) == 1
    assert result(folder / "other")["status"] == "failed"
    assert (
        main(["solve", "p.toml", "--overwrite", "--no-report", "--set", "adapt.tolerance=10"]) == 0
    )
    assert result(out)["status"] == "converged"
    assert main(["solve", "p.toml", "--out", "p.toml/out"]) == 2


@pytest.mark.long
def test_a_signal_ends_the_run_after_a_whole_level(folder):
    arguments = [
        sys.executable,
        "-m",
        "dgapost",
        "solve",
        "l_shape_load",
        "--set",
        "adapt.tolerance=1e-9",
    ]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=os.environ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGTERM)
        process.communicate(timeout=120)
    out = folder / "results" / "l_shape_load"
    assert (process.returncode, result(out)["status"]) == (1, "interrupted")
    assert pyvista.read(out / "solution.pvtu").n_cells == result(out)["levels"][-1]["cells"]


@pytest.mark.long
@pytest.mark.parametrize(
    "content",
    [
        PROBLEM.encode("utf-8-sig"),
        PROBLEM.replace("\n", "\r\n").encode("utf-16"),
        PROBLEM.replace("1e-3", '"1e-3"').replace("= 2", '= "2"').encode(),
        PROBLEM.replace("[mesh]", "[Mesh]").replace("unit_square", "Unit_Square").encode(),
        PROBLEM.replace("é*", "e\N{COMBINING ACUTE ACCENT}*").encode(),
    ],
    ids=["bom", "utf-16 crlf", "quoted", "case", "decomposed"],
)
def test_problem_files_as_people_save_them(folder, content):
    (folder / "ö 1.toml").write_bytes(content)
    saved, clean = (dgapost.solve(**dgapost.load(name)) for name in ("ö 1.toml", "p.toml"))
    assert saved.integral == clean.integral


def test_new_prints_a_file_that_solves(folder, capsys):
    assert main(["new", "battery"]) == 0
    (folder / "mine.toml").write_text(capsys.readouterr().out)
    assert (
        main(["solve", "mine.toml", "--quiet", "--no-report", "--set", "adapt.max_levels=1"]) == 0
    )
    assert capsys.readouterr().out == ""
    assert main(["list"]) == main(["--version"]) == 0
    assert {"kellogg", "nipg", "residual", "petsc"} <= set(capsys.readouterr().out.split())


def test_help_loads_no_dolfinx():
    done = python("-X", "importtime", "-m", "dgapost", "--help")
    assert "solve" in done.stdout
    assert "dolfinx" not in done.stderr


@pytest.mark.long
@pytest.mark.parametrize("module", ["calculus.frame", "io.paraview", "problem.coefficients"])
def test_the_package_loads_mpi_before_dolfinx(module):
    assert python("-c", f"import dgapost.{module}").returncode == 0


def test_a_missing_dolfinx_names_the_extra():
    done = python("-S", "-m", "dgapost", "--version", cwd=ROOT)
    assert done.returncode == 1
    assert "'binary'" in done.stderr


def test_a_foreign_mpirun_is_detected(folder):
    done = command("solve", "p.toml", env={"MV2_COMM_WORLD_SIZE": "2", "MV2_COMM_WORLD_RANK": "0"})
    assert done.returncode == 1
    assert "another MPI" in done.stderr


@pytest.mark.long
def test_a_killed_compilation_does_not_block_later_runs(folder):
    arguments = "solve", "l_shape_load", "--overwrite", "--no-report", "--set", "adapt.max_levels=1"
    cache = {"XDG_CACHE_HOME": str(folder / "cache")}
    assert command(*arguments, env=cache).returncode == 0
    next((folder / "cache").rglob("*.c.cached")).unlink()
    assert command(*arguments, env=cache, ranks=2).returncode == 0
