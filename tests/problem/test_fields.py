"""Fields from grids and from a mesh file's arrays, against closed forms."""

import json

import meshio
import numpy as np
import pytest
from support import ROOT, TWO_AND_THREE, assert_same_numbers, command, measures, on_ranks, once

import dgapost
from dgapost import Dirichlet, Field, InputError, Neumann, Problem
from dgapost.calculus import rules
from dgapost.io.identity import identity
from dgapost.memory import limits
from dgapost.mesh.carried import round_off
from dgapost.problem.model import Model

SHAPES = {1: "unit_interval", 2: "unit_square", 3: "unit_cube"}
SQUARE = [[0, 1], [0, 1]]
ALONG = {"left": Dirichlet(1), "right": Dirichlet(0), "default": Neumann(0)}
LAYERS = np.array([1.0, 100.0, 0.1, 7.0, 30.0])


def bound(field, domain, formula="k"):
    """A formula of a field as a level has it: points, values and the integral."""
    model = Model(Problem(source=formula, fields={"k": field}), domain)
    level = model.place(domain)
    points = level.points(rules.cell_rule(level.cell, 7), level.owned)
    (values,) = points.run(model.program("source", model.physical.source))
    return np.array(points.x), values, level.comm.allreduce(points.integral(values).sum())


def write_square(path, n, change=lambda x: x, quadrilaterals=False, **arrays):
    """Write the unit square as an XDMF file, with arrays that are functions of (x, y)."""
    points = np.array([(i / n, j / n, 0) for j in range(n + 1) for i in range(n + 1)])
    first = np.array([j * (n + 1) + i for j in range(n) for i in range(n)])[:, None]
    kind, corners = ("quad", [0, 1, n + 2, n + 1])
    if not quadrilaterals:
        kind, corners = "triangle", [0, 1, n + 2, 0, n + 2, n + 1]
    cells = (first + corners).reshape(-1, 4 if quadrilaterals else 3)
    mesh = meshio.Mesh(change(points), [(kind, cells)])
    for name, function in arrays.items():
        if name.startswith("cell_"):
            mesh.cell_data[name[5:]] = [function(*points[cells].mean(axis=1).T[:2])]
        else:
            mesh.point_data[name[6:]] = function(*points.T[:2])
    mesh.write(path)
    return path


@pytest.mark.parametrize("origin", ["lower", "upper"])
@pytest.mark.parametrize("dim", [2, 3])
def test_each_block_is_in_its_place(dim, origin):
    counts = (4, 2, 3)[:dim]
    values = np.random.default_rng(dim).random(counts[::-1])
    box = [[-1, 1], [0, 1], [0, 1.5]][:dim]
    x, found, _ = bound(Field(values, box=box, origin=origin), dgapost.shape(SHAPES[dim], 2))
    index = [(2 * (axis - ends[0])).astype(int) for axis, ends in zip(x, box)]
    index[1] = index[1] if origin == "lower" else 1 - index[1]
    assert found == pytest.approx(values[tuple(index[::-1])], rel=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_linear_is_multilinear_between_nodes(dim):
    def product(x):
        return np.prod([i + 1 + axis for i, axis in enumerate(x)], axis=0)

    nodes = np.meshgrid(*(np.linspace(0, 1, 3 + i) for i in range(dim)), indexing="ij")
    domain, settings = dgapost.shape(SHAPES[dim], 1), {"box": [[0, 1]] * dim}
    x, found, _ = bound(Field(product(nodes).T, interpolation="linear", **settings), domain)
    assert found == pytest.approx(product(x), rel=1e-11)
    rough = np.random.default_rng(0).random(nodes[0].shape)
    integral = bound(Field(rough, interpolation="Linear", **settings), domain)[2]
    for _ in range(dim):
        rough = np.trapezoid(rough, dx=1 / (rough.shape[-1] - 1))
    assert integral == pytest.approx(rough, rel=1e-12)


def layered(across, levels=3):
    """Flow through five layers, on a mesh that follows none of them."""
    field = Field(LAYERS[None] if across else LAYERS[:, None], box=SQUARE)
    problem = Problem(diffusion="k", boundary=ALONG, fields={"k": field})
    adapt = dgapost.Adapt(max_levels=levels, tolerance=1e-7)
    return dgapost.iterate(problem, dgapost.shape("unit_square", 2), adapt=adapt)


def layered_error(step, across):
    """The energy error on a 2 by 2 mesh, by a midpoint rule that has the layers' edges."""
    x, y = np.meshgrid(*[(np.arange(200) + shift) / 200 for shift in (0.4, 0.6)])
    points = np.column_stack([x.ravel(), y.ravel()])
    slope = [(step.evaluate(points + d) - step.evaluate(points)) / 1e-6 for d in 1e-6 * np.eye(2)]
    k = LAYERS[(5 * points[:, 0 if across else 1]).astype(int)]
    exact = -1 / np.mean(1 / LAYERS) / k if across else -1
    return np.sqrt(np.mean(k * ((slope[0] - exact) ** 2 + slope[1] ** 2)))


@pytest.mark.long
@pytest.mark.parametrize("across", [True, False])
def test_layers_give_the_harmonic_and_the_arithmetic_mean(across):
    first, last = layered(across)
    assert first.cells == 8 and first.estimate.guaranteed and last.estimate.guaranteed
    assert layered_error(first, across) <= first.estimate.total
    assert layered_error(last, across) < 1e-6 and last.status == "converged"
    mean = 1 / np.mean(1 / LAYERS) if across else np.mean(LAYERS)
    assert last.boundary_flux["right"] == pytest.approx(mean, rel=1e-9)
    assert any("cut along the lines of fields.k" in note for note in last.notes)


@pytest.mark.long
def test_a_field_in_every_formula_is_enclosed():
    """With k = 1 + x, -(k u')' + k u = k^2 - 1 has the solution k."""
    field = Field([1, 4 / 3, 5 / 3, 2], box=[0, 1], interpolation="linear")
    problem = Problem(
        diffusion={"default": [["k"]]},
        reaction="k",
        source="square - 1",
        boundary={"left": Dirichlet("k"), "right": dgapost.Robin(coefficient="k", value="3*k")},
        parameters={"square": "k^2"},
        fields={"k": field},
    )
    step = once(problem, dgapost.shape("unit_interval", 4), goal=dgapost.Goal(weight="1/k"))
    assert step.goal.guaranteed and step.goal.lower - 1e-12 <= 1 <= step.goal.upper + 1e-12
    assert step.goal.upper - step.goal.lower < 1e-5


@pytest.mark.parametrize("n", [3, 6])
def test_numbers_of_materials_are_never_averaged(n):
    ids = Field([[3, 7], [49, 11]], box=SQUARE)
    formula = "where(k == 3 or k == 7 or k == 49 or k == 11, 1, 0)"
    assert bound(ids, dgapost.shape("unit_square", n), formula)[2] == pytest.approx(1)


@pytest.mark.long
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * (1 + 2e-12 * np.sin(99 * x[:, [1, 0, 2]])),
        lambda x: x.astype(np.float32),
        lambda x: x.round(6),
    ],
    ids=["mesher", "single", "six digits"],
)
def test_round_off_in_a_mesh_file_costs_no_sharpness(tmp_path, change, request):
    domain = dgapost.read_mesh(write_square(tmp_path / "m.xdmf", 3, change))
    checkers = Field(np.where(np.indices((3, 3)).sum(axis=0) % 2, 1e4, 1), box=SQUARE)
    problem = Problem(diffusion="k", source=1, fields={"k": checkers})
    exact, noisy = once(problem, dgapost.shape("unit_square", 3)), once(problem, domain)
    assert noisy.estimate.guaranteed == ("mesher" in request.node.name)
    assert noisy.estimate.total == pytest.approx(exact.estimate.total, rel=1e-3)
    assert noisy.integral == pytest.approx(exact.integral, rel=1e-4)
    assert any("miss the lines" in note for note in noisy.notes) == (
        "mesher" not in request.node.name
    )


def test_a_sliver_beyond_round_off_counts():
    field = Field([1e8, 1], box=[-1 + 1e-8, 1 + 1e-8])
    assert bound(field, dgapost.shape("unit_interval", 2))[2] == pytest.approx(2, rel=1e-6)
    assert round_off(np.linspace(0, 1, 9)) == round_off(np.linspace(0, 1, 8)) == 0


@pytest.mark.parametrize("quadrilaterals", [False, True])
def test_arrays_of_the_mesh_file(tmp_path, quadrilaterals):
    def steps(x, y):
        return 1 + np.floor(3 * x) + 10 * np.floor(3 * y)

    def slope(x, y):
        return 1 + x + 2 * y + quadrilaterals * x * y

    path = tmp_path / "m.xdmf"
    write_square(path, 3, quadrilaterals=quadrilaterals, cell_phi=steps, point_Head=slope)
    domain = dgapost.refine(dgapost.read_mesh(path, scale=2), [0, 4])
    for name, function in ("phi", steps), ("head", slope):
        x, found, _ = bound(Field(data=name), domain)
        assert found == pytest.approx(function(*x / 2), rel=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"data": "ph"}, "Did you mean 'phi'.*Known: .*holes"),
        ({"data": "holes"}, r"'holes' is missing or not finite at \(1, "),
        ({"data": "flow"}, "2 components"),
        ({"data": "phi"}, "2 fit"),
        ({"data": "holes", "interpolation": "constant"}, "0 fit"),
        ({"data": "holes", "box": SQUARE}, "go with a grid"),
    ],
)
def test_a_bad_array_is_refused(tmp_path, settings, message):
    arrays = {"cell_phi": np.add, "point_phi": np.add, "cell_flow": lambda *x: np.transpose(x)}
    path = write_square(
        tmp_path / "m.xdmf", 2, point_holes=lambda x, y: np.where(x == 1, np.nan, y), **arrays
    )
    with pytest.raises(InputError, match=f"fields.k: .*{message}"):
        bound(Field(**settings), dgapost.read_mesh(path))


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (Field([[1]], box=[[0, 0.999], [0, 1]]), r"does not cover the domain at \(0\.999"),
        (Field([[1]], box=[[5, 6], [0, 1]]), "does not cover"),
        (Field([[1]]), "needs a box"),
        (Field([[1]], box=[0, 1]), "each axis of this 2D mesh"),
        (Field([[1]], box=[[0, 1], [0]]), "each axis"),
        (Field([[1]], box=[[0, 0], [1, 1]]), "must rise along x"),
        (Field([[1]], box=[[0, np.inf], [0, 1]]), "finite"),
        (Field([[1]], box=SQUARE, origin="top"), "unknown value 'top'"),
        (Field([[1, 2]], box=SQUARE, interpolation="linear"), "two values"),
        (Field([1, 2], box=SQUARE), "rows and columns"),
        (Field([[1, 2], [3]], box=SQUARE), "differ in length"),
        (Field([[1], [np.nan]], box=SQUARE), "row 2"),
        (Field(np.ma.masked_equal([[1], [-999]], -999), box=SQUARE), "row 2"),
        (Field([[1j]], box=SQUARE), "real numbers"),
        (Field([[]], box=SQUARE), "empty"),
        (Field(box=SQUARE), "exactly one"),
        (Field(data="phi"), "no cell or point arrays"),
        (Field(file="absent.csv", box=SQUARE), "no such file"),
        (np.ones((2, 2)), "must be a Field"),
    ],
)
def test_a_bad_field_is_refused(field, message):
    with pytest.raises(InputError, match=f"fields.k.*{message}"):
        bound(field, dgapost.shape("unit_square", 1))


@pytest.mark.parametrize("name", ["x", "z", "pi", "exp", "u", "exact", "a", "k 1"])
def test_a_name_that_is_taken_is_refused(name):
    problem = Problem(parameters={"a": 1}, fields={name: Field([1], box=[0, 1])})
    with pytest.raises(InputError, match=f"fields.{name}: .*name"):
        Model(problem, dgapost.shape("unit_interval"))


def test_a_grid_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setenv(limits.STATED, "2")
    field = Field(np.ones((100, 100, 100)), box=[[0, 1]] * 3)
    with pytest.raises(InputError, match=r"fields\.k: its blocks need about \d.* of memory"):
        bound(field, dgapost.shape("unit_cube", 1))


FILE = """
[mesh]
file = "m.xdmf"
[fields.k]
file = "k.csv"
box = [[0, 1], [0, 1]]
[fields.phi]
data = "phi"
[equation]
diffusion = "k"
source = "phi"
"""


def write_case(folder, quadrilaterals=False, phi=np.add):
    write_square(folder / "m.xdmf", 2, quadrilaterals=quadrilaterals, cell_phi=phi)
    (folder / "k.csv").write_text("2,5,9\n4,1,3\n")
    (folder / "p.toml").write_text(FILE)
    return folder / "p.toml"


def test_a_problem_is_known_by_its_fields_values(tmp_path):
    path = write_case(tmp_path)

    def known(*settings):
        return identity(dgapost.load(path, *settings))

    np.save(tmp_path / "moved.npy", [[2, 5, 9], [4, 1, 3]])
    (tmp_path / "other.csv").write_text("2,5,9\n4,1,3.000001\n")
    (tmp_path / "turned.csv").write_text("2,5\n9,4\n1,3\n")
    first = known()
    assert known("fields.k.file=moved.npy", "fields.k.interpolation=constant") == first
    for change in (
        "file=other.csv",
        "file=turned.csv",
        "box=[[0, 2], [0, 1]]",
        "origin=upper",
        "interpolation=linear",
        "data=phi",
    ):
        assert known(f"fields.k.{change}") != first
    write_case(tmp_path, phi=np.multiply)
    assert known()["mesh"] == first["mesh"] and known()["fields"]["phi"] != first["fields"]["phi"]


@pytest.mark.long
def test_a_run_with_fields_is_saved_and_resumed(tmp_path):
    write_case(tmp_path, quadrilaterals=True)

    def solve(folder, levels, *more, **options):
        arguments = "p.toml", "--out", folder, "--set", f"adapt.max_levels={levels}", *more
        return command("solve", *arguments, cwd=tmp_path, **options)

    for done in (
        solve("whole", 4),
        solve("parts", 2, "--no-report"),
        solve("parts", 4, "--resume", "--no-report", ranks=2),
    ):
        assert done.returncode == 0, done.stderr
    whole, parts = (dgapost.load_result(tmp_path / name).history for name in ("whole", "parts"))
    assert_same_numbers(whole, parts)
    assert "k.csv" in (tmp_path / "whole/report.html").read_text()
    assert (tmp_path / "whole/solution.pvtu").is_file()
    (tmp_path / "k.csv").write_text("2,5,9\n4,1,8\n")
    refused = solve("parts", 5, "--resume")
    assert refused.returncode == 2 and "fields.k.content was" in refused.stderr
    assert len(json.loads((tmp_path / "parts/result.json").read_text())["levels"]) == 4


def test_a_field_reaches_a_curved_boundary(tmp_path):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0.0]])
    tags = {"gmsh:physical": [[1], [2]], "gmsh:geometrical": [[1], [1]]}
    cells = [("triangle", [[0, 1, 2]]), ("line", [[1, 2]])]
    mesh = meshio.Mesh(corners, cells, {"phi": np.array([1.0, 2, 1])}, tags)
    mesh.write(tmp_path / "m.msh", "gmsh22")
    (tmp_path / "p.toml").write_text(
        '[mesh]\nfile = "m.msh"\ncurves = { 2 = "x^2 + y^2 - r" }\n[fields.k]\ndata = "phi"\n'
        '[parameters]\nr = 1\ntwice = "2*k"\nfour = "2*twice"'
    )
    case = dgapost.load(tmp_path / "p.toml")
    domain = dgapost.refine(dgapost.refine(case["domain"]))
    x, found, _ = bound(case["problem"].fields["k"], domain)
    assert domain.volume() > 0.75 and found == pytest.approx(1 + x[0])


def cut_cube():
    values = 1 + 99 * np.random.default_rng(1).random((2, 3, 3))
    field = Field(values, box=[[-0.1, 1.05], [0, 1], [0, 1.3]])
    problem = Problem(diffusion="k", source=1, fields={"k": field})
    first = dgapost.shape("unit_cube", 1)
    step = dgapost.solve(problem, first, adapt=dgapost.Adapt(max_levels=2))
    assert measures(step.domain) == pytest.approx(measures(first))
    assert dgapost.coarsen(step.domain).num_cells == step.cells > 6
    found = bound(field, step.domain)[1]
    assert np.abs(found[0, :, None] - values.ravel()).min(axis=1).max(initial=0) < 1e-11
    assert dgapost.transfer(step.solution, step.domain, first).x.array.max(initial=1) > 0
    return step.history


def on_any_ranks(path):
    case = dgapost.load(path, "adapt.max_levels=3", "fields.k.box=[[0, 1], [-0.1, 1]]")
    two_cells = dgapost.shape("unit_square", 1)
    linear = Field([[1, 2, 4], [3, 5, 8.5]], box=SQUARE, interpolation="linear")
    assert bound(linear, two_cells)[2] == pytest.approx(30.5 / 8)
    with pytest.raises(InputError, match="does not cover"):
        bound(Field([[1]], box=[[0, 0.9], [0, 1]]), two_cells)
    with pytest.raises(InputError, match="unknown array"):
        bound(Field(data="absent"), case["domain"])
    return dgapost.solve(**case).history, list(layered(True))[-1].history[:1], cut_cube()


@pytest.mark.long
@pytest.mark.parametrize("ranks", TWO_AND_THREE)
def test_the_same_numbers_on_any_ranks(tmp_path, ranks):
    path = write_case(tmp_path)
    for one, many in zip(on_any_ranks(path), on_ranks(ranks, on_any_ranks, path)):
        assert_same_numbers(one, many)


@pytest.mark.long
@pytest.mark.parametrize("shift", [1e-3, 3e-6, 1e-8])
def test_a_jump_next_to_a_facet_keeps_the_guarantee(shift):
    """The goal is the mean of u, which falls linearly in each of two materials."""
    ids = Field([[1, 2]], box=[[-0.5 + shift, 1.5 + shift], [0, 1]])
    formula = "where(k == 1, 1, where(k == 2, 1000, 0))"
    problem = Problem(diffusion=formula, boundary=ALONG, fields={"k": ids})
    jump = 0.5 + shift
    middle = 1 - jump / (jump + (1 - jump) / 1000)
    mean = jump * (1 + middle) / 2 + (1 - jump) * middle / 2
    settings = {"goal": dgapost.Goal(), "adapt": dgapost.Adapt(max_levels=2)}
    for step in dgapost.iterate(problem, dgapost.shape("unit_square", 2), **settings):
        assert step.goal.guaranteed
        assert step.goal.lower - 1e-13 <= mean <= step.goal.upper + 1e-13


@pytest.mark.long
def test_spe10():
    case = ROOT.parent / "shared" / "cases" / "engineering"
    if not case.is_dir():
        pytest.skip("../shared/cases is absent")
    field = Field(file=case / "spe10_permeability.csv", box=[[0, 2500], [0, 50]])
    boundary = {"inlet": Dirichlet(50), "outlet": Dirichlet(0), "default": Neumann(0)}
    problem = Problem(diffusion="k", boundary=boundary, fields={"k": field})
    step = dgapost.solve(
        problem, dgapost.read_mesh(case / "spe10.msh"), method=dgapost.Method(degree=2)
    )
    assert step.estimate.guaranteed and step.estimate.total < 8
    assert 129.26 < step.boundary_flux["outlet"] < 129.83
