"""Tell a domain which curves its boundaries follow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.program import Leaf, Program
from dgapost.calculus.symbols import Symbols
from dgapost.errors import InputError
from dgapost.mesh import digest, geometry
from dgapost.mesh.cells import Cells
from dgapost.mesh.curving.fitting import CONIC_DEGREE, GENERAL_DEGREE
from dgapost.mesh.curving.gaps import sampled_gaps
from dgapost.mesh.curving.projection import Curve, project
from dgapost.mesh.domain import Domain, Layout, Outline, layout_of
from dgapost.mesh.first.faceting import FACETED, with_faceting_note
from dgapost.mesh.moves import border_sides, leave_planes
from dgapost.mesh.refining.curves import snap
from dgapost.mesh.refining.refinement import without_pinched_cells
from dgapost.parallel import anywhere, require, together
from dgapost.problem.translate import Formulas

REFINED = "The first mesh was refined where a curve would have folded or pinched a cell."


def _curve(outline: Outline, name: Any, text: Any, parameters: Mapping[str, Any]) -> Curve:
    key = f"mesh.curves.{name}"
    symbols = Symbols(outline.cell)
    if not isinstance(text, str) or outline.cell.dim == 1:
        raise InputError(f"{key} must be a formula that is 0 on the curve, in 2D or 3D.")

    def formula(symbols: Symbols) -> Any:
        return Formulas(symbols, parameters)(key, text)

    group = outline.boundaries.find(name)
    level_set = formula(symbols)
    if isinstance(level_set, float) or not Program([level_set]).degree:
        raise InputError(f"{key}: the formula must depend on the coordinates.")
    program = Program([level_set, ufl.grad(level_set)])

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def leaf(leaf: Leaf) -> Any:
            return symbols.constants[leaf[1]] if leaf[0] == "Constant" else points.T[leaf[2]]

        (value,), slopes = program(leaf)
        return value, np.stack(np.broadcast_arrays(value, *slopes)[1:], axis=1)

    return Curve(key, group, formula, evaluate)


def following(
    outline: Outline, curves: Mapping[Any, str], parameters: Mapping[str, Any]
) -> Outline:
    """Return an outline that has these curves too. A later one replaces one of the same name."""
    compiled = [_curve(outline, name, text, dict(parameters)) for name, text in curves.items()]
    earlier = [old for old in outline.curves if all(old.group != new.group for new in compiled)]
    stated = (
        {str(name): text for name, text in curves.items()},
        {k: v if isinstance(v, str) else float(v) for k, v in parameters.items()},
    )
    return replace(
        outline, curves=(*earlier, *compiled), stated_curves=(*outline.stated_curves, stated)
    )


def fitted(outline: Outline, cells: Cells, degree: int | None, mesh: Any = None) -> Domain:
    """Return the domain of some cells, with a map of the degree that its curves need. Collective.

    ``mesh`` is theirs. It is kept unless a vertex must move onto its curve.
    """
    snapped = snap(outline, cells)
    if anywhere(outline.comm, snapped.corners != cells.corners):
        mesh = None
    if degree is None and outline.curves and outline.cell.dim == 2:
        layout = Layout(replace(outline, curve_degree=CONIC_DEGREE), snapped, mesh)
        gaps = [sampled_gaps(layout, curve).gap.any() for curve in outline.curves]
        if not anywhere(outline.comm, any(gaps)):
            return Domain(layout)
        mesh = layout.mesh
    if outline.curves:
        outline = replace(outline, curve_degree=degree or GENERAL_DEGREE[outline.cell.dim])
    return Domain(Layout(outline, snapped, mesh))


def _require_near(layout: Layout, curve: Curve) -> None:
    corners = layout.side_corners(np.flatnonzero(curve.group.holds(layout.facet_labels)))
    points = corners.reshape(-1, layout.cell.dim)
    with together(layout.comm):
        steps = project([curve], np.ones((len(points), 1), bool), points) - points
    far = np.abs(steps).max(axis=1) > 1e-2 * np.repeat(geometry.diameter(corners), layout.cell.dim)
    message = f"{curve.key}: the mesh's vertex at {{where}} is not on the curve."
    require(layout.comm, far, points, message)


def _bends_walls(given: Layout, snapped: Layout) -> bool:
    """Tell whether a vertex left a wall that grazes its curve, to reach the curve. Collective."""
    moves = snapped.cells.corners - given.cells.corners
    if not anywhere(given.comm, moves != 0):
        return False
    labels = [label for curve in snapped.outline.curves for label in curve.group.labels]
    sides = border_sides(given)
    return leave_planes(given, moves, sides[~np.isin(given.facet_labels.ravel()[sides], labels)])


def with_curves(
    domain: Domain, curves: Mapping[Any, str], parameters: Mapping[str, Any] | None = None
) -> Domain:
    """Return the domain whose boundaries, or interfaces, follow these curves. Collective.

    Solutions and bounds are then for the curved domain. Its ``mesh`` stays straight, with its
    vertices on the curves.

    Args:
        domain: A domain whose vertices lie on the curves.
        curves: For a boundary, a formula that is 0 on its curve or surface: ``x^2 + y^2 - 1``.
        parameters: Names that the formulas may use.
    """
    if not curves:
        return domain
    given = layout_of(domain)
    outline = following(given.outline, curves, parameters or {})
    for curve in outline.curves:
        _require_near(given, curve)
    outline = replace(
        outline,
        digest=outline.digest or digest.of_cells(given),
        cell_digests=outline.cell_digests or digest.of_arrays(given),
    )
    domain = fitted(outline, given.cells, None, given.mesh)
    if _bends_walls(given, layout := layout_of(domain)):
        layout.outline = layout.outline.changed("walls")
    if any(note.startswith(FACETED) for note in outline.notes):
        layout.outline = with_faceting_note(layout)
    domain = without_pinched_cells(domain)
    if (layout := layout_of(domain)).total > given.total:
        layout.outline = replace(layout.outline, notes=(*layout.outline.notes, REFINED))
    return domain
