import base64
import io
import re
import sys
from html.parser import HTMLParser

import matplotlib
import matplotlib.image
import numpy as np
import pytest
from support import ROOT, command, once, run

import dgapost
from dgapost.cli import main
from dgapost.report import figures, render, table
from dgapost.report.fields import Fields
from dgapost.report.scenes import AXES, scenes
from dgapost.store.saved import Checkpoint, read_result


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        if self.tags and self.tags[-1] != "style":
            self.text += data


def fields_of(step, folder):
    dgapost.save(step, folder, report=False)
    return Fields(Checkpoint.of(folder, read_result(folder)))


def polynomial(shape, exact, **options):
    settings = {"method": dgapost.Method(degree=3), "estimator": "residual"}
    return once(dgapost.Problem(exact=exact), dgapost.shape(shape, 2, **options), **settings)


def test_a_parallel_run_writes_one_page_that_opens_with_the_answer(tmp_path):
    name = "<script>$x_^$&é"
    mesh = (ROOT / "demos" / "heat_sink.msh").read_text().replace('"chip"', f'"{name}"')
    (tmp_path / "heat_sink.msh").write_text(mesh, encoding="utf-8")
    text = (ROOT / "demos" / "heat_sink.toml").read_text().replace("chip =", f'"{name}" =')
    (tmp_path / "p.toml").write_text(text, encoding="utf-8")
    done = command("solve", "p.toml", "--set", "adapt.max_levels=2", ranks=2, cwd=tmp_path)
    assert done.returncode == 3, done.stderr
    page = Page(tmp_path / "results" / "p")
    assert re.search(r"at most [\d.]+, guaranteed\.\s+Guaranteed", page.text[:300])
    assert "before the tolerance" in page.text[:400]
    assert f"equation.diffusion.{name}" in page.text
    assert "script" not in page.tags
    assert len(page.links) == 4
    for link in page.links:
        content = base64.b64decode(link.removeprefix("data:image/png;base64,"))
        assert matplotlib.image.imread(io.BytesIO(content)).std() > 0.02


@pytest.mark.parametrize(
    ("shape", "cell"),
    [("unit_square", None), ("unit_square", "quadrilateral"), ("unit_cube", None)],
)
def test_a_view_has_the_whole_polynomial(tmp_path, shape, cell):
    scene = scenes(fields_of(polynomial(shape, "x^3 + x*y", cell=cell), tmp_path))["solution"]
    x, y, _ = np.moveaxis(scene.points @ AXES[scene.dim], 2, 0)
    assert scene.values == pytest.approx(x**3 + x * y, abs=1e-9)
    sides = scene.points[:, 1:] - scene.points[:, :1]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    assert areas.sum() == pytest.approx(1 if scene.dim == 2 else 6)
    assert areas.max() < 1e-3


def test_a_line_plot_keeps_the_jumps(tmp_path):
    step = polynomial("unit_interval", "x")
    step.solution.x.array[step.solution.function_space.dofmap.list[1]] += 1
    x, u = figures.lines(fields_of(step, tmp_path))["solution"].axes[0].lines[0].get_data()
    assert sorted(u[np.isclose(x, 0.5)]) == pytest.approx([0.5, 1.5])
    assert np.isnan(u).sum() == 2


def test_the_mesh_is_drawn_with_its_hanging_nodes(tmp_path):
    step = run("l_shape", "estimator.name=residual", "adapt={max_levels=2, refinement='hanging'}")
    fields = fields_of(step, tmp_path)
    assert len(fields.keys) > step.cells
    edges = scenes(fields)["mesh"].edges
    perimeters = np.linalg.norm(edges[:, 0] - edges[:, 1], axis=1).sum()
    corners = step.domain._layout.coarse_corners
    assert perimeters == pytest.approx(
        np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).sum()
    )


def test_pyvista_puts_each_colour_in_its_place(tmp_path):
    scene = scenes(fields_of(polynomial("unit_square", "x^3 + 2*y"), tmp_path))["solution"]
    try:
        pixels = render.render({"u": scene})["u"]
    except dgapost.DgapostError as error:
        if "OpenGL" not in str(error):
            raise
        pytest.skip(str(error))
    for x, y in np.random.default_rng(0).uniform(0.02, 0.98, (30, 2)):
        found = pixels[int((1 - y) * len(pixels)), int(x * pixels.shape[1])] / 255
        assert found == pytest.approx(
            matplotlib.colormaps["viridis"]((x**3 + 2 * y) / 3)[:3], abs=0.02
        )


def test_a_crash_of_the_renderer_is_told_and_the_pictures_are_painted(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "pyvista.py").write_text("import os; os.abort()")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    sets = "--set", "adapt.max_levels=2", "--set", "estimator.name=residual"
    assert main(["solve", "fichera", "--out", str(tmp_path / "out"), *sets]) == 0
    assert "without OpenGL" in capsys.readouterr().err
    page = Page(tmp_path / "out")
    assert len(page.links) == 5
    assert "Not guaranteed" in page.text[:300]


def test_without_matplotlib_the_results_stand_and_report_draws_later(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.delattr("dgapost.report.figures")
        patch.setitem(sys.modules, "dgapost.report.figures", None)
        assert main(["solve", "ghm_1", "--out", str(tmp_path), "--set", "adapt.max_levels=2"]) == 0
    assert "could not be drawn" in capsys.readouterr().err
    assert Page(tmp_path).links == []
    (tmp_path / "solution.pvtu").unlink()
    assert main(["report", str(tmp_path)]) == 0
    assert len(Page(tmp_path).links) == 5
    assert (tmp_path / "solution.pvtu").exists()
    assert main(["report", str(tmp_path / "none")]) == 2


def test_a_row_says_guaranteed_only_if_its_goal_is_too():
    for weight, word in ("1", "yes"), ("hypot(x + 0.5, y - 0.5)^-2", "no"):
        (level,) = run("l_shape_load", f"goal.weight={weight}", "adapt.max_levels=1").history
        assert level["guaranteed"]
        assert table.cells(level)["guaranteed"].strip() == word
