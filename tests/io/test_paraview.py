"""What VTK's own filters make of the files."""

import dolfinx
import numpy as np
import pytest
import pyvista

import dgapost
from dgapost.mesh.first.arrays import distribute
from dgapost.mesh.first.shapes import SHAPES, _blocks


def saved(domain, degree, folder):
    """Save the function 1 + x + 2 y + 3 z without a solve."""
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", degree)))
    u.interpolate(lambda x: 1 + x[0] + 2 * x[1] + 3 * x[2])
    squares = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("DG", 0)))
    (step,) = dgapost.iterate_with(lambda *_: u, lambda *_: squares, domain)
    dgapost.save(step, folder, report=False)
    return pyvista.read(folder / "solution.pvtu")


def half_mirrored(name, quadrilaterals):
    arrays = SHAPES[name](2)
    arrays = _blocks(arrays) if quadrilaterals else arrays
    arrays.cells[::2] = arrays.cells[::2, [0, 2, 1, 3] if quadrilaterals else slice(None, None, -1)]
    return distribute(None, lambda: arrays)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("refined", [False, True])
def test_vtk_integrates_over_the_cube(tmp_path, degree, refined):
    domain = dgapost.shape("unit_cube", 1)
    domain = dgapost.refine(dgapost.refine(domain), [0, 7]) if refined else domain
    grid = saved(domain, degree, tmp_path)
    totals = grid.integrate_data()
    assert (totals["Volume"][0], totals["u"][0]) == pytest.approx((1, 4))
    assert grid.compute_cell_sizes()["Volume"].min() > 0


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("quadrilaterals", [False, True])
def test_all_flat_cells_face_upwards(tmp_path, degree, quadrilaterals):
    grid = saved(dgapost.refine(half_mirrored("unit_square", quadrilaterals)), degree, tmp_path)
    totals = grid.integrate_data()
    assert (totals["Area"][0], totals["u"][0]) == pytest.approx((1, 2.5))
    corners = grid.points.reshape(grid.n_cells, -1, 3)
    assert (np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2] > 0).all()


def test_intervals_keep_their_values(tmp_path):
    """The filter misreads any Lagrange curve of a higher degree."""
    totals = saved(half_mirrored("unit_interval", False), 1, tmp_path).integrate_data()
    assert (totals["Length"][0], totals["u"][0]) == pytest.approx((1, 1.5))
