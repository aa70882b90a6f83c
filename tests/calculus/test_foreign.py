import gc
import itertools
import math
import weakref

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from support import on_ranks, once, slope

import dgapost
from dgapost.calculus import rules
from dgapost.calculus.foreign import Foreign
from dgapost.calculus.frame import Frame
from dgapost.calculus.symbols import Symbols
from dgapost.mesh.domain import layout_of
from dgapost.problem.coefficients import Coefficients

WORLD = MPI.COMM_WORLD
SIMPLEX = {1: "interval", 2: "triangle", 3: "tetrahedron"}
DIM = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SIDES = {"left": dgapost.Dirichlet(0), "right": dgapost.Dirichlet(1), "default": dgapost.Neumann(0)}


def grid(cell, n, comm=WORLD, move=None):
    kind = dolfinx.mesh.CellType[cell]
    if cell == "interval":
        mesh = dolfinx.mesh.create_unit_interval(comm, n)
    elif DIM[cell] == 2:
        mesh = dolfinx.mesh.create_unit_square(comm, n, n, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(comm, n, n, n, kind)
    return moved(mesh, move) if move else mesh


def moved(mesh, move):
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:] = move(x)
    return mesh


def warp(x):
    """Move the inner points of the unit cube."""
    return x + 0.07 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(5 * x[:, ::-1] + 1)


def interpolated(mesh, element, formula):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def near(function, domain):
    layout = layout_of(domain)
    foreign = Foreign("equation.source", function, layout.comm, layout.cell.dim)
    return foreign, foreign.near(layout), layout


def pieces(hosts, layout, vertices):
    """Split one face of each cell: parents, shares, physical corners and hosts."""
    corners = np.tile(layout.cell.vertices[list(vertices)], (layout.owned, 1, 1))
    parents, barycentric, found = hosts.split(np.arange(layout.owned), corners)
    x = barycentric @ layout.corners[parents][:, list(vertices)]
    return parents, np.abs(np.linalg.det(barycentric)), x, found


def carried(datum, domain, *shapes, degree=9):
    """A datum's field at quadrature points: coordinates, values, and the integral."""
    layout = layout_of(domain)
    symbols = Symbols(layout.cell)
    coefficients = Coefficients(symbols, {}, layout)
    program = symbols.program("datum", lambda: [coefficients.build("datum", datum, *shapes)])
    frame = coefficients.bind(Frame.on(symbols, domain))
    points = frame.points(rules.cell_rule(layout.cell, degree), frame.owned)
    (values,) = points.run(program)
    return np.array(points.x), values, layout.comm.allreduce(points.integral(values).sum())


def assert_tiled(cell, n, side=1.0, shift=0.0, comm=WORLD, move=None):
    """Check the pieces of all faces against a function that numbers the squares of a raster."""
    dim, noise = DIM[cell], 1e-13 * (1 + abs(shift) / side)

    def number(x):
        return sum(np.floor(n * x[i]) * n**i for i in range(dim))

    function = interpolated(grid(cell, n, comm), ("DG", 0), number)
    moved(function.function_space.mesh, lambda x: shift + side * x)
    mesh = moved(grid(SIMPLEX[dim], 2, move=move), lambda x: shift + side * x)
    _, hosts, layout = near(function, dgapost.from_dolfinx(mesh))
    everything = []
    for size in range(1, dim + 2):
        for vertices in itertools.combinations(range(dim + 1), size):
            parents, shares, x, found = pieces(hosts, layout, vertices)
            assert np.bincount(parents, shares) == pytest.approx(1, abs=noise)
            assert (shares > 1e-9).all()
            values = hosts.values(found, x)[:, :1]
            x, centre = (x - shift) / side, (layout.centre[parents, None] - shift) / side
            low = np.stack([values // n**i % n for i in range(dim)], axis=2) / n
            assert (np.abs(x - low - 0.5 / n) <= 0.5 / n + noise).all()
            inward = x.mean(axis=1, keepdims=True) - low - 0.5 / n
            on_facet = np.abs(inward) > 0.5 / n - noise
            assert ((centre - x.mean(axis=1, keepdims=True)) * inward < noise)[on_facet].all()
            everything += np.column_stack([x.reshape(-1, size * dim), values]).tolist()
    volume = shares * layout.volume[parents] / side**dim
    integral = WORLD.allreduce(volume @ values[:, 0])
    assert integral == pytest.approx((n**dim - 1) / 2, rel=10 * noise)
    return sorted(WORLD.allreduce(everything))


@pytest.mark.long
@pytest.mark.parametrize("cell", DIM)
@pytest.mark.parametrize(("side", "shift"), [(1, 0), (1e-9, 0), (1e6, -3e6), (1e-3, 700)])
def test_pieces_tile_each_face_at_any_scale(cell, side, shift):
    assert_tiled(cell, 6, side, shift)
    assert_tiled(cell, 5, side, shift, move=warp)


def test_a_fine_raster_leaves_no_slivers():
    assert_tiled("triangle", 150, 0.7, 0.1)


@pytest.mark.long
def test_planes_that_nearly_meet_lose_no_volume():
    function = interpolated(grid("tetrahedron", 20, move=warp), ("DG", 0), lambda x: x[0])
    tiling = near(function, dgapost.from_dolfinx(grid("tetrahedron", 3)))[1].tiling
    shares = np.abs(np.linalg.det(tiling.barycentric))
    assert np.bincount(tiling.parents, shares) == pytest.approx(1, abs=1e-12)
    assert shares.min() > 0


def on_any_ranks():
    tilings = [
        assert_tiled(cell, 5, comm=comm, move=warp)
        for cell in ("interval", "triangle", "hexahedron")
        for comm in (WORLD, MPI.COMM_SELF)
    ]
    # Two cells leave a third rank empty, both of the domain and of the function.
    square, kink = dgapost.shape("unit_square", 1), lambda x: abs(x[0] - x[1])
    for n in 1, 7:
        function = interpolated(grid("triangle", n), ("Lagrange", 1), kink)
        assert carried(function, square)[2] == pytest.approx(1 / 3)
    half = interpolated(grid("triangle", 3, move=lambda x: x * [0.5, 1]), ("DG", 0), lambda x: x[0])
    with pytest.raises(
        dgapost.InputError, match=r"equation\.source.*cover.*at \(0\.[5-9]"
    ) as error:
        once(dgapost.Problem(source=half), square)
    return tilings, str(error.value)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_change_nothing(ranks):
    assert on_ranks(ranks, on_any_ranks) == on_any_ranks()


@pytest.mark.parametrize("dim", [2, 3])
def test_unrelated_meshes_and_pieces_of_pieces(dim):
    def turn(x):
        rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, dim)))[0]
        return 0.5 + 2 * (warp(x) - 0.5) @ rotation

    mesh = grid(SIMPLEX[dim], 6, move=turn)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.x.array[:] = np.arange(len(function.x.array))
    _, hosts, layout = near(function, dgapost.from_dolfinx(grid(SIMPLEX[dim], 2)))
    parents, shares, x, found = pieces(hosts, layout, range(dim + 1))
    assert np.bincount(parents, shares) == pytest.approx(1, abs=1e-13)
    cells = hosts.values(found, x)[:, 0].astype(int)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :dim]
    inside = (x - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    assert inside.min() > -1e-12 and inside.sum(axis=2).max() < 1 + 1e-12
    again = hosts.split(parents, hosts.tiling.barycentric[:, :, 1:])
    assert np.array_equal(again[2], found) and (again[1] == np.eye(dim + 1)).all()


@pytest.mark.long
@pytest.mark.parametrize("name", ["unit_square", "unit_cube"])
def test_refinements_of_the_functions_mesh_stay_whole(name):
    mesh = moved(dgapost.shape(name, 2).mesh, lambda x: 1e3 + 0.3 * warp(x))
    domain = dgapost.from_dolfinx(mesh)
    for _ in range(20):
        domain = dgapost.refine(domain, np.argsort(layout_of(domain).volume)[:3])
    _, hosts, layout = near(interpolated(mesh, ("DG", 0), lambda x: x[0]), domain)
    cells = pieces(hosts, layout, range(layout.cell.dim + 1))[3]
    assert (hosts.tiling.barycentric == np.eye(layout.cell.dim + 1)).all()
    for facet in layout.cell.facets:
        assert np.array_equal(pieces(hosts, layout, facet)[3], cells)


def test_a_facet_within_a_few_round_offs_of_the_hosts_is_tiled_once():
    function = interpolated(grid("hexahedron", 8), ("DG", 0), lambda x: x[0])
    random = np.random.default_rng(3)
    for noise in 3e-15, 3e-14, 3e-13:
        mesh = grid("tetrahedron", 2)
        mesh.geometry.x[:] += noise * random.normal(size=mesh.geometry.x.shape)
        _, hosts, layout = near(function, dgapost.from_dolfinx(mesh))
        for vertices in [*layout.cell.edges, *layout.cell.facets, range(4)]:
            parents, shares, _, _ = pieces(hosts, layout, vertices)
            assert np.bincount(parents, shares) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("cell", DIM)
@pytest.mark.parametrize("side", [1e-9, 1e6])
def test_values_and_derivatives(cell, side):
    dim = DIM[cell]
    direction = np.array([1.0, -2.0, 0.5])[:dim] / side
    shear = np.eye(dim) + 0.2 * np.eye(dim, k=1)
    mesh = grid(cell, 3, move=lambda x: side * (2 * x - 0.6) @ shear)
    function = interpolated(mesh, ("Lagrange", 3), lambda x: (direction @ x[:dim]) ** 3)
    domain = dgapost.from_dolfinx(grid(SIMPLEX[dim], 2, move=lambda x: side * x))
    foreign, hosts, layout = near(function, domain)
    function.x.array[:] = 0
    assert (foreign.inexact, foreign.continuous, foreign.normal_continuous) == ("", True, True)
    assert foreign.degree == (3 if cell in SIMPLEX.values() else 3 * dim)
    _, _, x, found = pieces(hosts, layout, range(dim + 1))
    for axes in (), (0,), (dim - 1, 0), (0, dim - 1, dim - 1), (0,) * 4:
        exact = math.perm(3, len(axes)) * (x @ direction) ** max(3 - len(axes), 0)
        found_values = hosts.values(found, x, axes) / direction[list(axes)].prod()
        assert np.abs(found_values - exact).max() < 1e-8


@pytest.mark.parametrize(
    ("element", "formula", "continuity"),
    [
        (("RT", 2), lambda x: np.array([x[0] * x[1] + 1, x[1] ** 2 - x[0]]), (False, True)),
        (("N1curl", 2), lambda x: np.array([x[1], 3 * x[0]]), (False, False)),
        (("DG", 1, (2, 2)), lambda x: np.array([x[0], x[1], 1 - x[1], 2 * x[0]]), (False, False)),
    ],
)
def test_vectors_and_matrices(element, formula, continuity):
    function = interpolated(grid("triangle", 3, move=warp), element, formula)
    foreign, hosts, layout = near(function, dgapost.shape("unit_square", 2))
    assert (foreign.continuous, foreign.normal_continuous) == continuity
    _, _, x, found = pieces(hosts, layout, range(3))
    exact = formula(x.T).T.reshape(*x.shape[:2], *function.ufl_shape)
    assert hosts.values(found, x) == pytest.approx(exact, abs=1e-12)


def test_a_part_of_a_mixed_function():
    parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2)]
    space = dolfinx.fem.functionspace(grid("triangle", 2), basix.ufl.mixed_element(parts))
    function = dolfinx.fem.Function(space)
    function.sub(1).interpolate(lambda x: x[0] ** 2)
    for part in function.sub(1), ufl.split(function)[1]:
        assert carried(part, dgapost.shape("unit_square", 3))[2] == pytest.approx(1 / 3)


@pytest.mark.parametrize("host", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_field_keeps_polynomials_integrals_and_signs(host, cell):
    domain = dgapost.from_dolfinx(grid(cell, 3, move=warp))
    smooth = interpolated(grid(host, 7), ("Lagrange", 2), lambda x: (x[0] - 0.4) * x[1])
    x, values, _ = carried(smooth, domain)
    assert values == pytest.approx((x[0] - 0.4) * x[1], abs=1e-12)
    film = interpolated(grid(host, 20), ("DG", 0), lambda x: np.where(x[0] < 0.45, 1e-3, 1.0))
    for function in film, interpolated(film.function_space.mesh, ("DG", 1), film):
        _, values, integral = carried(function, domain)
        assert integral == pytest.approx(0.45e-3 + 0.55, rel=1e-12) and values.min() > 0


def disc(n):
    """A second-order mesh of the unit disc."""
    cmap = dolfinx.fem.coordinate_element(dolfinx.mesh.CellType.triangle, 2)
    mesh = dolfinx.fem.interpolate_geometry(grid("triangle", n, move=lambda x: 2 * x - 1), cmap)
    return moved(mesh, lambda x: x * np.sqrt(1 - x[:, ::-1] ** 2 / 2))


def test_what_is_no_piecewise_polynomial_is_named_and_carried():
    square, cube = dgapost.shape("unit_square", 3), dgapost.shape("unit_cube", 1)
    small = dgapost.from_dolfinx(moved(disc(13), lambda x: 0.995 * x))
    for mesh, degree, domain, reason in [
        (grid("quadrilateral", 4, move=warp), 1, square, "parallelograms"),
        (grid("hexahedron", 3, move=warp), 1, cube, "parallelepipeds"),
        (disc(4), 2, small, "curved"),
    ]:
        function = interpolated(mesh, ("Lagrange", degree), lambda x: 3 + x[0] - x[1])
        inexact = near(function, domain)[0].inexact
        assert inexact.startswith("equation.source") and reason in inexact
        x, values, _ = carried(function, domain)
        assert values == pytest.approx(3 + x[0] - x[1], abs=1e-9)
    element = basix.ufl.quadrature_element("triangle", degree=2)
    function = interpolated(grid("triangle", 4), element, lambda x: x[0] ** 2)
    assert "quadrature" in near(function, square)[0].inexact
    assert carried(function, square)[2] == pytest.approx(1 / 3)
    constants = interpolated(grid("quadrilateral", 4, move=warp), ("DG", 0), lambda x: x[0])
    assert near(constants, square)[0].inexact == ""


@pytest.mark.parametrize("side", [1e-9, 1e6])
def test_a_thin_gap_or_a_small_hole_is_found(side):
    domain = dgapost.from_dolfinx(grid("triangle", 1, move=lambda x: side * x))
    mesh = grid("quadrilateral", 20, move=lambda x: side * x)
    centres = dolfinx.mesh.compute_midpoints(mesh, 2, np.arange(400, dtype=np.int32)) / side
    kept = np.flatnonzero(np.abs(centres[:, :2] - [0.325, 0.775]).max(axis=1) > 0.01)
    holed = dolfinx.mesh.create_submesh(mesh, 2, kept.astype(np.int32))[0]
    for mesh in holed, grid("triangle", 5, move=lambda x: side * x * [1, 1 - 1e-6]):
        with pytest.raises(dgapost.InputError, match="does not cover the domain at"):
            near(interpolated(mesh, ("DG", 0), lambda x: x[0]), domain)
    with pytest.raises(dgapost.InputError, match="dimension 1"):
        near(interpolated(grid("interval", 2), ("DG", 0), lambda x: x[0]), domain)


def test_one_symbol_for_a_function_and_no_layout_kept():
    function = interpolated(grid("triangle", 2), ("DG", 0), lambda x: x[0])
    layout = layout_of(dgapost.shape("unit_square", 3))
    coefficients = Coefficients(Symbols(layout.cell), {}, layout)
    symbol = coefficients.build("equation.diffusion", function)
    coefficients.build("equation.source", 2 * function)
    assert list(coefficients.foreign) == [symbol]
    foreign, other = coefficients.foreign[symbol], layout_of(dgapost.shape("unit_square", 2))
    assert foreign.key == "equation.diffusion" and foreign.near(other) is foreign.near(other)
    alive = weakref.ref(other)
    del other
    gc.collect()
    assert alive() is None


def test_a_positive_numpy_step_is_solved_without_a_guarantee():
    problem = dgapost.Problem(diffusion=lambda x: np.where(x[0] < 0.45, 1.0, 3.0), boundary=SIDES)
    step = dgapost.solve(problem, dgapost.shape("unit_square"), adapt=dgapost.Adapt(max_dofs=3000))
    assert abs(step.boundary_flux["left"]) == pytest.approx(1 / (0.45 + 0.55 / 3), rel=0.02)
    assert not step.estimate.guaranteed


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_numpy_steps_of_high_contrast_stay_positive(cell):
    domain = dgapost.from_dolfinx(grid(cell, 3))
    for at in np.linspace(0.3, 0.7, 23):
        values = carried(lambda x, at=at: np.where(x[0] + x[1] / 3 < at, 1e-6, 1.0), domain)[1]
        assert values.min() > 0


def test_smooth_callables_keep_their_order_at_extrema_and_zeros():
    def wave(x):
        return np.sin(5 * x[0]) ** 2 * np.sin(np.pi * x[1])

    sizes, errors = [8, 16, 32], []
    for n in sizes:
        x, values, _ = carried(wave, dgapost.shape("unit_square", n))
        errors.append(np.abs(values - wave(x)).max())
    assert slope(sizes, errors) < -4.5
