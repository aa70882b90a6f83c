"""The materials with constant tensors that meet at a point, and how their metrics join.

Each material has its own ellipsoid. A fundamental solution is continuous across an interface if the
two ellipsoids cut its plane in the same curve. See "Points" in docs/mathematics.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.calculus.frame import Frame
from dgapost.roundoff import is_round_off


@dataclass(frozen=True)
class Materials:
    """Cells are of one material if they agree in all the fields that K is made of.

    Attributes:
        fields: Those fields, which have one number for each cell.
        numbers: Their values in each material.
    """

    fields: Sequence[Any]
    numbers: list[tuple[float, ...]]

    @staticmethod
    def in_cells(level: Frame, fields: Sequence[Any], cells: np.ndarray) -> "Materials":
        """Return the materials of some owned cells. Collective."""
        own = {tuple(float(level.values[field][cell, 0]) for field in fields) for cell in cells}
        return Materials(fields, sorted(set().union(*level.comm.allgather(own))))

    def index(self, level: Frame) -> np.ndarray:
        """Return the material of each local cell, or -1 if it has none of these."""
        values = np.column_stack([level.values[field][:, 0] for field in self.fields])
        index = np.full(len(values), -1)
        for material, numbers in enumerate(self.numbers):
            index[(values == numbers).all(axis=1)] = material
        return index


def stretches(metrics: np.ndarray, interfaces: Sequence[tuple[int, int, list[float]]]) -> Any:
    """Return factors for the metrics, with which a line in an interface has one length.

    Each interface is given by its two materials and a vector in it. No proof rests on this, since
    ``agree`` checks the result.
    """
    factors = np.full(len(metrics), np.nan)
    factors[0] = 1
    for _ in metrics:
        for one, other, vector in interfaces:
            if np.isnan(factors[other]):
                lengths = np.linalg.norm(metrics[[one, other]] @ vector, axis=1)
                factors[other] = factors[one] * lengths[0] / lengths[1]
    return np.nan_to_num(factors, nan=1)


def agree(one: np.ndarray, other: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Flag the planes in which two metrics, (plane, axis, axis), give all vectors one length."""
    along = np.eye(normals.shape[1]) - normals[:, :, None] * normals[:, None]
    squares = one @ one, other @ other
    difference = along @ (squares[0] - squares[1]) @ along
    # An entry has the round-off of its own row and column. A far larger length across the plane
    # must not hide a difference within it.
    roots = np.sqrt(np.einsum("pii->pi", squares[0] + squares[1]))
    roots += np.abs(normals) * np.einsum("pi,pi->p", np.abs(normals), roots)[:, None]
    size = roots[:, :, None] * roots[:, None]
    return is_round_off(np.abs(difference), size).all(axis=(1, 2))
