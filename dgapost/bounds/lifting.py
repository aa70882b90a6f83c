"""A lifting w of delta = g - s, the Dirichlet data that the potential s does not match.

delta vanishes at the vertices. For an edge or a face S of a cell, let sigma be the sum of the
barycentric coordinates of S, and y the point of S with those coordinates divided by sigma. The
cone W_S = sigma delta(y) extends delta from S. On each cell

    w = sum over Dirichlet faces F of W_F + sum over Dirichlet edges E of (1 - faces at E) W_E

is continuous and equals delta on the Dirichlet boundary. grad W_S depends on y alone, so the norms
of the cones are integrals over S. They are added by the triangle inequality.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dgapost.bounds.premises.corners import Corners
from dgapost.bounds.premises.dirichlet import Dirichlet, Patch
from dgapost.calculus import rules
from dgapost.calculus.points import Points
from dgapost.calculus.rules import Rule
from dgapost.enclosure import polynomials
from dgapost.problem.model import Level


@dataclass(frozen=True)
class Lifting:
    """Bounds on each owned cell.

    Attributes:
        gradient: Of the L2 norm of grad w.
        value: Of the L2 norm of w.
        largest: Of |w|.
        trace: Of the root mean square of w on a facet that is not Dirichlet.
        jump: Of the jumps of g within the cell's edges and at their ends, but for round-off.
    """

    gradient: np.ndarray
    value: np.ndarray
    largest: np.ndarray
    trace: np.ndarray
    jump: np.ndarray


@dataclass(frozen=True)
class _Cone:
    """Bounds for each simplex of a patch: the rms of grad W_S and of delta, and max |delta|."""

    gradient: np.ndarray
    rms: np.ndarray
    largest: np.ndarray


def _points(level: Level, patch: Patch, barycentric: np.ndarray, weights: Any = None) -> Points:
    kinds, variants = np.unique(patch.simplices.vertices, axis=0, return_inverse=True)
    rule = Rule(barycentric @ level.cell.vertices[kinds], weights)
    return level.points(rule, patch.simplices.cells, variants.ravel())


def _potential(level: Level, potential: Any, patch: Patch, points: Points) -> list[np.ndarray]:
    """Return s, and its derivatives along the tangents: (tangent, point, simplex)."""
    program = level.symbols.program(("lifted", potential), lambda: [potential, ufl.grad(potential)])
    s, gradient = points.run(program)
    return [s, np.einsum("cti,ipc->tpc", patch.simplices.tangents, gradient)]


def _cone(level: Level, potential: Any, patch: Patch) -> _Cone:
    """grad W_S is the sum over S's vertices p of grad lambda_p (delta + (p - y) . grad delta)."""
    simplices = patch.simplices
    order = patch.value.degree
    degree = max(order, potential.ufl_element().degree)
    barycentric, weights = rules.simplex_rule(simplices.dim, 2 * degree + 2)
    points = _points(level, patch, barycentric, weights)
    basis = polynomials.orthonormal(barycentric, order)
    s, along = _potential(level, potential, patch, points)
    delta = basis @ patch.value.coefficients.T - s
    slopes = np.array([basis @ slope.coefficients.T for slope in patch.slopes]) - along

    hats = points.hat_gradients[simplices.vertices.T, :, np.arange(len(simplices))]
    of_delta = hats.sum(axis=0)
    # The factor of each tangential derivative is affine in y. Here it is at the vertices.
    edges = simplices.corners[:, :, None] - simplices.corners[:, None]
    of_slopes = np.einsum("vci,cvuj,ctj->tuci", hats, edges, simplices.tangents, optimize=True)
    gradient = delta[..., None] * of_delta
    gradient += np.einsum(
        "tpc,tpci->pci", slopes, np.einsum("pu,tuci->tpci", barycentric, of_slopes)
    )

    missed = patch.value.deviation.rms * np.linalg.norm(of_delta, axis=1)
    for slope, factor in zip(patch.slopes, np.linalg.norm(of_slopes, axis=3).max(axis=1)):
        missed += factor * (slope.deviation.rms + slope.deviation.pole)
    rms = np.sqrt(weights @ delta**2)
    return _Cone(
        np.sqrt(weights @ (gradient**2).sum(axis=2)) + missed,
        rms + patch.value.deviation.rms,
        polynomials.count(simplices.dim, degree) * rms + patch.value.deviation.largest,
    )


def pole_strength(level: Level, potential: Any, patch: Patch) -> np.ndarray:
    """Return G with |d delta / dt| <= G t^(a - 1) on each edge whose data have a pole, else 0.

    t is the distance from the pole, as a share of the edge.
    """
    degree = potential.ufl_element().degree
    poles = patch.poles
    nodes = polynomials.nodes(1, degree)
    from_nodes = polynomials.from_nodes(1, degree)
    along = _potential(level, potential, patch, _points(level, patch, nodes))[1][0].T @ from_nodes
    basis = polynomials.orthonormal(nodes @ poles.corners, degree)
    on_pieces = np.einsum("lpn,ln->lp", basis, along[poles.edge]) @ from_nodes
    gap = np.abs(poles.slope - on_pieces[:, :1]).max(axis=1)
    gap += polynomials.maximum(on_pieces, 1, degree) - np.abs(on_pieces[:, 0])
    strength = np.zeros(len(along))
    np.maximum.at(strength, poles.edge, gap * poles.distance ** (1 - poles.exponent[poles.edge]))
    return strength * patch.simplices.measure


def radial_factors(a: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bound the rms gradient and the maximum of V less its cones, if G = max |grad lambda| = 1.

    The gradients of V and of a cone are at most (1 + 2 / a) and (2 + 3 / a) times t^(a - 1). The
    mean square of that is 3 / (2 a + 1) on the cell, and 1 / a on a face.
    """
    of_v = (1 + 2 / a) * np.sqrt(3 / (2 * a + 1))
    of_cone = (2 + 3 / a) / np.sqrt(a)
    return of_v + faces * of_cone, (1 + faces) / a


def _radial(level: Level, potential: Any, patch: Patch) -> _Cone:
    """Bound what takes the cone's place on an edge pq whose data have a pole at p.

    That is V = lambda_q delta(t) / t with t = 1 - lambda_p, less V's cone over each Dirichlet face.
    """
    exponent = patch.poles.exponent
    strength = pole_strength(level, potential, patch)
    gradient, largest = strength * radial_factors(np.where(exponent > 0, exponent, 1), patch.faces)
    hats = _points(level, patch, np.eye(2)).hat_gradients
    return _Cone(gradient * np.linalg.norm(hats, axis=1).max(axis=0), largest, largest)


def _jump(level: Level, potential: Any, patch: Patch, corners: Corners | None) -> np.ndarray:
    if patch.simplices.dim > 1:
        return patch.jump
    # A nodal value, unlike a sum over the basis, has no round-off of the values within the cell.
    ends = patch.simplices.cells[:, None], patch.simplices.vertices
    gaps = np.abs(patch.ends - level.values[potential][ends][..., None]).max(axis=2)
    noise = 2 * patch.noise + (0 if corners is None else corners.noise[ends])
    return np.maximum(patch.jump, np.where(gaps > noise, gaps, 0).max(axis=1))


def lift(level: Level, dirichlet: Dirichlet, potential: Any) -> Lifting:
    """Return bounds on the lifting of g - s, where s is a bound symbol."""
    dim = level.cell.dim
    owned = level.layout.owned
    sums = np.zeros((5, owned))
    matched = dirichlet.degree <= potential.ufl_element().degree
    for patch in () if matched else (p for p in dirichlet.patches if len(p.simplices)):
        cone = _cone(level, potential, patch)
        factor = np.abs(1 - patch.faces)
        corners = patch.simplices.dim + 1
        root = np.sqrt(level.layout.volume[patch.simplices.cells])
        sigma = np.sqrt(corners * (corners + 1) / ((dim + 1) * (dim + 2)))
        terms = np.array([cone.gradient * root, cone.rms * sigma * root, cone.largest]) * factor
        trace = cone.rms * np.sqrt(0.5) * (corners < dim)
        if (pole := patch.poles.exponent > 0).any():
            radial = _radial(level, potential, patch)
            at_pole = [radial.gradient * root, radial.rms * root, radial.largest]
            terms = np.where(pole, at_pole, terms)
            trace = np.where(pole, radial.rms, trace)
        jump = _jump(level, potential, patch, dirichlet.corners)
        for row, values in zip(sums, (*terms, trace, jump)):
            row += np.bincount(patch.simplices.cells, values, owned)
    return Lifting(*sums)
