"""What an enclosure starts from: the tape of a formula, and the simplices and fields of a mesh."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from enclosure_checks import X, in_space, run, unit_cells

import dgapost
from dgapost.bounds.premises.datum import Encloser
from dgapost.enclosure.approximant import Enclosure
from dgapost.enclosure.simplices import Simplices
from dgapost.enclosure.subdivision import Aim, subdivide
from dgapost.enclosure.taylor import Code
from dgapost.enclosure.trace import Tracer
from dgapost.problem.model import Model


def test_the_measures_of_cells_faces_and_edges():
    cells = unit_cells(3, 2)
    frame = cells.frame
    assert cells.measure.sum() == pytest.approx(1)
    faces = Simplices.of_sides(frame, {}, frame.layout.boundary_sides)
    assert faces.measure.sum() == pytest.approx(6)
    edges = Simplices(frame, {}, cells.cells, cells.vertices[:, :2])
    lengths = np.linalg.norm(cells.corners[:, 1] - cells.corners[:, 0], axis=1)
    assert edges.measure == pytest.approx(lengths)


def test_the_slopes_along_a_face_make_up_the_tangential_gradient():
    frame, tracer = unit_cells(3, 1).frame, Tracer({})
    faces = Simplices.of_sides(frame, {}, np.arange(4 * frame.layout.owned))
    (slot,) = tracer(X[0] + 2 * X[1] + 4 * X[2])
    code = Code(tracer.tape, [tracer.along(slot, "tangent", i, 3) for i in range(2)], 2, 1)
    slopes = faces.enclose(code, faces.first_pieces(code)).high
    normal = np.cross(*(faces.corners[:, 1:] - faces.corners[:, :1]).swapaxes(0, 1))
    across = normal @ [1, 2, 4] / np.linalg.norm(normal, axis=1)
    assert (slopes**2).sum(axis=1) == pytest.approx(21 - across**2)


def traced_reaction(reaction):
    domain = dgapost.shape("unit_square", 2)
    model = Model(dgapost.Problem(reaction=reaction), domain)
    encloser, level = Encloser(model, 1, False), model.bind(domain)
    return encloser, level, encloser.trace("reaction", model.data.reaction)


def test_a_condition_on_a_facet_is_decided_from_within_its_cell():
    encloser, level, slots = traced_reaction("where(x < 0.5, 1, 2)")
    sides = Simplices.of_sides(level, {}, np.arange(3 * level.layout.owned))
    code = encloser.code(slots, 1)
    models = sides.enclose(code, sides.first_pieces(code))
    truth = np.where(level.layout.centre[sides.cells, 0] < 0.5, 1, 2)
    assert (models.low[:, 0] == truth).all()
    assert (models.high[:, 0] == truth).all()


def test_a_function_on_another_mesh_and_its_slope_keep_their_integrals():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: np.maximum(x[0] - 1 / 3, 0) ** 2)
    encloser, level, (slot,) = traced_reaction(function)
    code = encloser.code([slot, encloser.tape.derivative(slot, {0: encloser.tape.one})], 2)
    cells = encloser.simplices(level)
    enclosure = Enclosure(subdivide(cells, code, Aim(1e-3)), code, len(cells))
    integrals = [enclosure.approximant(i, 0).coefficients[:, 0] @ cells.measure for i in range(2)]
    assert integrals == pytest.approx([8 / 81, 4 / 9])
    assert enclosure.high(1).max() == pytest.approx(4 / 3)


@pytest.mark.parametrize("limit", [1, 20])
def test_a_clamp_within_tanh_is_kept_unless_tanh_is_flat_there(limit):
    tracer = Tracer({})
    slots = tracer(ufl.tanh(ufl.max_value(ufl.min_value(X[0], limit), -limit)))
    models = run(Code(tracer.tape, slots, 0, 1), in_space(25))
    assert models.high == pytest.approx(np.tanh(limit), abs=1e-15)
