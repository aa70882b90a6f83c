"""Tables with a value for each of many regions or boundaries: their values, and their work."""

import dolfinx
import numpy as np
import pytest
from support import on_ranks, once

import dgapost
from dgapost import Dirichlet, InputError, Neumann, Problem, Robin
from dgapost.calculus import rules
from dgapost.mesh.first.arrays import MeshArrays, distribute
from dgapost.mesh.groups import Group, Groups
from dgapost.problem.model import Model


def strips(count, regions=(), boundaries=()):
    """The unit square in vertical strips r0, r1, ..., with the sides b0, t0, b1, t1, ..."""
    low = np.arange(count)
    high = low + count + 1
    points = np.array([(x, y) for y in (0, 1) for x in np.linspace(0, 1, count + 1)])
    cells = np.column_stack([low, low + 1, high, low + 1, high + 1, high]).reshape(-1, 3)
    sides = {"left": (0, count + 1), "right": (count, 2 * count + 1)}
    sides |= {f"{name}{i}": (v[i], v[i] + 1) for i in low for name, v in (("b", low), ("t", high))}
    named = [*((f"r{i}", [2 * i, 2 * i + 1]) for i in low), *regions]
    groups = named, [*((name, [edge]) for name, edge in sides.items()), *boundaries]
    tagged = ([(tag, n, np.array(rows)) for tag, (n, rows) in enumerate(g, 1)] for g in groups)
    return distribute(None, lambda: MeshArrays("triangle", points, cells, *tagged))


def at_centres(domain, name, table, **more):
    model = Model(Problem(**{name: table}, **more), domain)
    level, datum = model.place(domain), getattr(model.data, name)
    points = level.points(rules.cell_rule(level.cell, 0), level.owned)
    return model, points.run(model.program("test", datum))[0][..., 0, :], level.layout.centre.T


FORMULAS = [
    (lambda i: f"{i}*x {'+-'[i % 2]} 3*y^2", lambda i, x, y: i * x + (-1) ** i * 3 * y**2),
    (lambda i: f"sin({i}*x)/{i + 1} - 1", lambda i, x, y: np.sin(i * x) / (i + 1) - 1),
    (lambda i: f"(1 + x)^{i / 64} * k{i}", lambda i, x, y: (1 + x) ** (i / 64) * 3 * i),
    (lambda i: f"where(y < {i / 200}, -{i}, 2)", lambda i, x, y: np.where(y < i / 200, -i, 2)),
    (lambda i: i, lambda i, x, y: i),
]  # fmt: skip


def test_each_region_gets_its_own_formula_and_the_expression_does_not_grow():
    sizes = []
    for count in (100, 400):
        table = {f"R{i}": FORMULAS[i % 5][0](i) for i in range(count) if i % 64}
        parameters = {f"k{i}": 3 * i for i in range(count)}
        model, values, (x, y) = at_centres(
            strips(count), "source", table | {"default": "7*x"}, parameters=parameters
        )
        expected = [
            FORMULAS[i % 5][1](i, a, b) if i % 64 else 7 * a
            for i, a, b in zip((x * count).astype(int), x, y)
        ]
        assert values == pytest.approx(np.array(expected), rel=1e-13)
        sizes.append(len(str(model.data.source)))
    assert sizes[1] < 1.1 * sizes[0]


def test_hundreds_of_formulas_that_share_nothing_are_selected_too():
    table = {f"r{i}": f"(1 + y/100)^{i}" if i % 7 else i for i in range(600)}
    _, values, (x, y) = at_centres(strips(600), "source", table)
    strip = (600 * x).astype(int)
    assert values == pytest.approx(np.where(strip % 7, (1 + y / 100) ** strip, strip))


def test_tensors_numbers_and_formulas_mix():
    def entry(i):
        return [i + 1, [[i, 0.5], [0.5, 2]], [[f"{i} + x", 0], [0, i]], f"{i}*y"][i % 4]

    _, values, (x, y) = at_centres(strips(80), "diffusion", {i + 1: entry(i) for i in range(80)})
    for value, a, b in zip(values.T, x, y):
        i = int(80 * a)
        expected = [np.eye(2) * (i + 1), entry(i), np.diag([i + a, i]), np.eye(2) * i * b][i % 4]
        assert value == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"r17": "17*x +"}, r"source\.r17: in the formula"),
        ({"r17": "17*w"}, r"source\.r17: .* unknown name 'w'"),
        ({"r17": "1e999*x"}, r"source\.r17: .* must be finite"),
        ({"r17": [1, 2]}, r"source\.r17 must be a scalar"),
        ({"r17": None}, "nothing is given for the region 'r17'"),
        ({"pair": 1}, r"'r3' and 'pair' overlap at \(0\.1"),
    ],
)
def test_one_bad_entry_among_many_is_named(change, message):
    table = {f"r{i}": f"{i}*x" for i in range(30)} | change
    table = {name: value for name, value in table.items() if value is not None}
    with pytest.raises(InputError, match=message):
        Model(Problem(source=table), strips(30, regions=[("pair", [7, 20])]))


def test_a_condition_on_an_inner_curve_is_named_among_many():
    given = {f"b{i}": Dirichlet(i) for i in range(30)} | {"cut": Neumann(), "default": Neumann()}
    with pytest.raises(InputError, match=r"boundary\.cut: it runs through the interior"):
        Model(Problem(boundary=given), strips(30, boundaries=[("cut", [(5, 36)])]))


def test_overlapping_groups_share_their_sums_and_show_the_lowest_tag():
    groups = Groups("region", (Group(7, "a", (1, 3)), Group(-2, "", (3, 4)), Group(9, "c", ())))
    labels = np.array([0, 1, 3, 3, 4, 6])
    assert groups.tags(labels).tolist() == [0, 7, -2, -2, -2, 0]
    assert groups.sums(labels, 2.0 ** np.arange(6)).tolist() == [14, 28, 0]
    assert groups.sums(labels[:0]).tolist() == [0, 0, 0]


def test_no_pass_over_the_cells_is_made_for_each_name(monkeypatch):
    domain, passes = strips(300), []
    monkeypatch.setattr(Group, "holds", lambda *_: passes.append(1))
    given = {f"b{i}": Robin(coefficient=i + 1, value=f"{i}*x") for i in range(300)}
    given |= {f"t{i}": Neumann(0) for i in range(300)} | {"default": Dirichlet(0)}
    table = {f"r{i}": i + 1 for i in range(300)}
    model = Model(Problem(diffusion=table, boundary=given), domain)
    assert not passes
    assert len(model.data.conditions) == 3 + 1 + 1


def layered(count):
    """u is linear in each strip, with the flux 1 along x and the slope 2 along y."""
    k = 1.0 + np.arange(count) % 11
    edges = np.linspace(0, 1, count + 1)
    start = np.concatenate([[0], np.cumsum(1 / (count * k))])
    u = [f"{start[i] - edges[i] / k[i]} + {1 / k[i]}*x + 2*y" for i in range(count)]
    given = {f"b{i}": Dirichlet(u[i]) for i in range(count)}
    for i in range(count):
        given[f"t{i}"] = Robin(coefficient=i + 1, value=f"{2 * k[i]} + {i + 1}*({u[i]})")
    problem = Problem(
        diffusion={f"r{i}": k[i] for i in range(count)},
        source=0,
        exact={f"r{i}": u[i] for i in range(count)},
        boundary=given | {"left": Neumann(-1), "right": Neumann(1)},
    )
    step = once(problem, strips(count))
    return step.error, step.estimate.total, step.estimate.guaranteed, step.boundary_flux, k


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_a_patch_test_with_a_condition_for_each_facet(ranks):
    error, estimate, guaranteed, flux, k = on_ranks(ranks, layered, 24)
    assert guaranteed
    assert max(error, estimate) < 1e-8
    assert [flux[f"b{i}"] for i in range(24)] == pytest.approx(2 * k / 24)
    assert [flux[f"t{i}"] for i in range(24)] == pytest.approx(-2 * k / 24)


@pytest.mark.long
@pytest.mark.parametrize("name", ["unit_square", "unit_cube"])
def test_shared_formulas_are_enclosed_as_one_formula_is(name):
    """Each cell and each facet states the same function, with numbers of its own."""
    mesh = dgapost.shape(name, 3 if name == "unit_square" else 2).mesh
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    tags = (dolfinx.mesh.meshtags(mesh, d, e, e + 1) for d, e in ((dim, cells), (dim - 1, facets)))
    domain, u = dgapost.from_dolfinx(mesh, *tags), "exp(x*y)"
    source = f"-(x^2 + y^2)*{u}"
    problem = Problem(
        source={i: f"{source}*{i}/{i}" for i in (cells + 1).tolist()},
        boundary={i: Dirichlet(f"{i}*{u}/{i}") for i in (facets + 1).tolist()},
        exact=u,
    )
    shared, plain = once(problem, domain), once(Problem(source=source, exact=u), domain)
    assert shared.estimate.guaranteed
    assert shared.error == pytest.approx(plain.error, rel=1e-6)
    assert shared.error <= shared.estimate.total == pytest.approx(plain.estimate.total, rel=1e-2)


def test_dirichlet_values_that_differ_between_neighbours_still_jump():
    given = {f"b{i}": Dirichlet(i + 1) for i in range(12)} | {"default": Neumann()}
    step = once(Problem(boundary=given), strips(12))
    assert not step.estimate.guaranteed
    assert any("jump" in note for note in step.notes)
