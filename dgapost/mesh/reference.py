"""Reference cells, numbered as Basix numbers them."""

import functools
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np

from dgapost.errors import InputError

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


@dataclass(frozen=True, eq=False)
class Reference:
    """A reference cell. ``edges`` and ``facets`` list vertex numbers."""

    name: str
    dim: int
    vertices: np.ndarray
    edges: np.ndarray
    facets: np.ndarray

    @property
    def simplex(self) -> bool:
        """Whether the cell is an interval, a triangle or a tetrahedron."""
        return self.name in SIMPLICES

    @functools.cached_property
    def opposite(self) -> np.ndarray:
        """The facet opposite each vertex of a simplex. The map is its own inverse."""
        corners = range(len(self.vertices))
        return np.array([np.argmin((self.facets == v).any(axis=1)) for v in corners])

    @functools.cached_property
    def coordinate_element(self) -> Any:
        """The element of the straight-sided map from this cell."""
        return basix.ufl.element("Lagrange", self.name, 1, shape=(self.dim,))

    def shape_functions(self, points: np.ndarray) -> np.ndarray:
        """Tabulate the vertex functions and their derivatives: (1 + dim, point, vertex)."""
        return self.coordinate_element.basix_element.tabulate(1, points)[..., 0]


@functools.cache
def reference(name: str) -> Reference:
    """Return the reference cell of that name."""
    if name not in (*SIMPLICES[1:], "quadrilateral"):
        raise InputError(
            f"{name} cells are not supported. Mesh with intervals, triangles, quadrilaterals or "
            "tetrahedra."
        )
    cell = basix.CellType[name]
    topology = basix.topology(cell)
    dim = len(topology) - 1
    return Reference(
        name, dim, basix.geometry(cell), np.array(topology[1]), np.array(topology[dim - 1])
    )
