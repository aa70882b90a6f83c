"""Stretched cells in an hp run: where it cuts them, and that the guarantees go along."""

import numpy as np
import pytest
from support import column, on_ranks, run
from test_auto import assert_bounds_hold, assert_same_choices
from test_restart import solve

import dgapost
from dgapost.adapt.hp import wedges
from dgapost.mesh.domain import layout_of
from dgapost.mesh.refining.halving import heights

AUTO = "method={name = 'auto'}"
FICHERA = "l_shape_load", "mesh={shape = 'fichera', n = 1}", AUTO
ENERGY = 0.39796885
"""The square of its energy norm, from an hp solve on tensor-product cells."""


def aspects(domain):
    layout = layout_of(domain)
    return layout.diameter / heights(layout.cell, layout.corners)


def exponent_on_the_z_axis(domain, is_dirichlet, conductivity):
    """The functions take the centres of the boundary's sides, and of the cells."""
    layout = layout_of(domain)
    sides = layout.boundary_sides
    fixed = sides[is_dirichlet(layout.side_corners(sides).mean(axis=1).T)]
    ones = np.ones(layout.count)
    exponents = wedges.exponents(layout, fixed, conductivity(layout.centre.T) * ones, ones)
    ends = layout.corners[:, layout.cell.edges]
    on_axis = (ends[..., :2] == 0).all(axis=(2, 3))
    return [
        np.unique(exponents[on_axis & (side * ends[..., 2].sum(axis=2) > 0)]) for side in (1, -1)
    ]


def test_the_exponents_of_wedges_are_those_of_their_closed_forms():
    domain = dgapost.shape("fichera", 1)
    for walls, exponent in ((9, 2 / 3), (-9, 2 / 3), (1e-9, 1 / 3)):
        above, below = exponent_on_the_z_axis(domain, lambda x, w=walls: x[0] < w, lambda _: 1)
        assert (above, below) == (pytest.approx([exponent], rel=0.01), [1])
    # Four quadrants of two materials in turn, as in Kellogg's problem.
    for contrast in 5, 100:
        _, below = exponent_on_the_z_axis(
            domain, lambda x: x[0] < 9, lambda x, k=contrast: np.where(x[0] * x[1] > 0, k, 1)
        )
        assert below == pytest.approx([4 / np.pi * np.arctan(contrast**-0.5)], rel=0.01)


@pytest.mark.long
def test_needles_along_ficheras_edges_prove_it_with_few_unknowns():
    """Bisection alone needs 47,000 unknowns for this."""
    step = run(*FICHERA, "adapt.tolerance=1e-2")
    assert (step.status, step.dofs < 30_000) == ("converged", True)
    errors = np.sqrt(ENERGY - column(step, "integral"))
    assert column(step, "guaranteed").all()
    assert (column(step, "lower_bound") <= errors).all()
    assert (errors <= column(step, "estimate")).all()
    assert step.estimate.total < 1.4 * errors[-1]
    assert aspects(step.domain).max() > 40


@pytest.mark.long
def test_a_smooth_solution_gets_no_needles_at_the_same_edges():
    smooth = "boundary={}", "equation={exact = 'sin(2*x + y) * exp(z)'}"
    step = run(*FICHERA, *smooth, "mesh.n=2", "adapt.tolerance=0.1")
    assert (step.status, step.level > 0) == ("converged", True)
    assert aspects(step.domain).max() < 8


PROFILE = "(1 - exp((x - 1)/eps))"
WALL = "boundary_layer", AUTO, "parameters.eps=1e-4"
REACTION = *WALL, "equation={diffusion = 'eps^2', reaction = 1}"
WALLS = {
    "reaction": (*REACTION, f"equation.exact='{PROFILE} * (2 + y)'", "adapt.tolerance=3e-4"),
    "outflow": (
        *WALL,
        "parameters.eps=2e-3",
        f"equation={{diffusion = 'eps', velocity = [1, 0], exact = '{PROFILE} * (2 + y)'}}",
        "adapt.tolerance=5e-2",
    ),
    "periodic": (
        *REACTION,
        f"equation.exact='{PROFILE} * (2 + sin(pi*y))'",
        "boundary={top.periodic = 'bottom', right.dirichlet = 0, left.neumann = 0}",
        "adapt.tolerance=1e-3",
    ),
}


def assert_plates_at_the_right_wall(step):
    """Cells of the layer's width would be 1,000 or more along it."""
    assert (step.status, step.domain.num_cells < 800) == ("converged", True)
    is_stretched = aspects(step.domain) > 25
    assert is_stretched.any()
    assert (layout_of(step.domain).centre[is_stretched, 0] > 0.9).all()


@pytest.mark.long
@pytest.mark.parametrize("case", WALLS)
def test_plates_resolve_a_boundary_layer_with_few_cells(case):
    step = run(*WALLS[case])
    assert_plates_at_the_right_wall(step)
    assert_bounds_hold(step)


@pytest.mark.long
def test_plates_resolve_a_boundary_layer_in_a_cube():
    """The solution is 1 - cosh(x / eps) / cosh(1 / eps), whose energy is its integral."""
    cube = "mesh={shape = 'unit_cube', n = 2}", "equation.source=1", "adapt.tolerance=4e-2"
    step = run(*REACTION, *cube, "boundary={right.dirichlet = 0, default.neumann = 0}")
    assert_plates_at_the_right_wall(step)
    errors = np.sqrt(1 - 1e-4 - column(step, "integral"))
    assert column(step, "guaranteed").all()
    assert (column(step, "lower_bound") <= errors).all()
    assert (errors <= column(step, "estimate")).all()


RUNS = {"edges": (*FICHERA, "adapt.tolerance=3e-2"), "wall": WALLS["reaction"]}


def solve_all(folder, levels):
    for key, case in RUNS.items():
        solve(folder / key, *case, f"adapt.max_levels={levels}", flag="--resume")


@pytest.mark.long
def test_a_run_that_is_resumed_on_other_ranks_cuts_the_same_layers(tmp_path):
    for ranks, levels in (2, 1), (3, 2), (1, 9):
        on_ranks(ranks, solve_all, tmp_path, levels)
    for key, case in RUNS.items():
        whole = run(*case)
        assert aspects(whole.domain).max() > 8
        assert_same_choices(whole.history, dgapost.load_result(tmp_path / key).history)
