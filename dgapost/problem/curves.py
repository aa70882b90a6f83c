"""Tell a domain which curves its boundaries follow."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from dgapost.calculus.program import Leaf, Program
from dgapost.calculus.symbols import Symbols
from dgapost.errors import InputError
from dgapost.mesh import geometry
from dgapost.mesh.domain import Domain, layout_of
from dgapost.parallel import require, together
from dgapost.problem.translate import Formulas


def _projection(key: str, symbols: Symbols, level_set: Any) -> Callable[[np.ndarray], np.ndarray]:
    if isinstance(level_set, float):
        raise InputError(f"{key}: the formula must depend on the coordinates.")
    gradient = ufl.grad(level_set)
    program = Program([level_set * gradient / ufl.dot(gradient, gradient)])

    def project(points: np.ndarray) -> np.ndarray:
        x = points.T.copy()

        def leaf(leaf: Leaf) -> Any:
            return symbols.constants[leaf[1]] if leaf[0] == "Constant" else x[leaf[2]]

        for _ in range(12):  # Newton's method. A fixed count gives the same bits on every rank.
            x -= np.array(np.broadcast_arrays(x[0], *program(leaf)[0])[1:])
        if not np.isfinite(x).all():
            raise InputError(f"{key}: the formula has no value or no slope near the boundary.")
        return x.T

    return project


def with_curves(
    domain: Domain, curves: Mapping[Any, str], parameters: Mapping[str, Any] | None = None
) -> Domain:
    """Return the domain, with boundaries whose new vertices move onto curves. Collective.

    No bound is called guaranteed on such a domain, since its mesh only approximates it.

    Args:
        domain: A domain whose vertices lie on the curves.
        curves: For a boundary, a formula that is 0 on its curve or surface: ``x^2 + y^2 - 1``.
        parameters: Names that the formulas may use.
    """
    if not curves:
        return domain
    layout = copy.copy(layout_of(domain))
    symbols = Symbols(layout.cell)
    formulas, found = Formulas(symbols, parameters or {}), []
    for name, text in curves.items():
        key = f"mesh.curves.{name}"
        if not isinstance(text, str) or layout.cell.dim == 1:
            raise InputError(f"{key} must be a formula that is 0 on the curve, in 2D or 3D.")
        group, project = (
            layout.outline.boundaries.find(name),
            _projection(key, symbols, formulas(key, text)),
        )
        corners = layout.side_corners(np.flatnonzero(group.holds(layout.facet_labels)))
        points = corners.reshape(-1, layout.cell.dim)
        with together(layout.comm):
            distance = np.abs(project(points) - points).max(axis=1)
        far = distance > 1e-2 * np.repeat(geometry.diameter(corners), layout.cell.dim)
        require(
            layout.comm, far, points, f"{key}: the mesh's vertex at {{where}} is not on the curve."
        )
        found.append((group, project))
    stated = (
        {str(name): text for name, text in curves.items()},
        {k: v if isinstance(v, str) else float(v) for k, v in (parameters or {}).items()},
    )
    layout.outline = replace(
        layout.outline,
        curves=(*layout.outline.curves, *found),
        stated_curves=(*layout.outline.stated_curves, stated),
    )
    return Domain(layout)
