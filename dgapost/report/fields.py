"""A saved level as plain arrays, and the values of its solution within the cells."""

import itertools
from functools import cached_property

import basix
import numpy as np

from dgapost.store.saved import Checkpoint


class Fields:
    """All cells of a checkpoint, whichever ranks wrote them."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.index, self.arrays = checkpoint.index, checkpoint.arrays()
        self.cell = basix.CellType[self.index["cell"]]
        self.corners, self.keys = self.arrays["corners"], self.arrays["keys"]
        self.dim = self.corners.shape[2]
        self.element = self.index["functions"]["solution"]
        self.name = "|u|" if self.element["shape"] else "u"

    @property
    def indicators(self) -> np.ndarray:
        """What drove the marking: each cell's share of a goal's width, or else its indicator."""
        if "goal" in self.arrays:
            return self.arrays["goal"][:, 0]
        return np.sqrt(self.arrays["indicators"][:, 0])

    @cached_property
    def coarse(self) -> np.ndarray:
        """The number of each cell's cell in the mesh with hanging nodes."""
        path = self.arrays["path"]
        return np.cumsum(path & (path - 1) == 0)

    def regions(self) -> tuple[np.ndarray, list[str]]:
        """Return the names of the regions that show, and each cell's position in that list."""
        groups = sorted(self.index["regions"])
        first = {label: at for at in reversed(range(len(groups))) for label in groups[at][2]}
        labels, which = np.unique(self.arrays["label"], return_inverse=True)
        position = np.array([first.get(label, len(groups)) for label in labels.tolist()])[which]
        names = [name or str(tag) for tag, name, _ in groups] + ["no region"]
        shown, position = np.unique(position, return_inverse=True)
        return position, [names[number] for number in shown]

    def sample(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates and the solution, or its magnitude, at reference points."""
        variant = basix.LagrangeVariant[self.element["variant"]]
        hats, basis = (
            basix.create_element(
                basix.ElementFamily.P, self.cell, *kind, discontinuous=True
            ).tabulate(0, points)[0, ..., 0]
            for kind in ((1,), (self.element["degree"], variant))
        )
        dofs = self.arrays["solution"][cells]
        values = basis @ dofs.reshape(*dofs.shape[:2], int(np.prod(dofs.shape[2:])))
        values = np.linalg.norm(values, axis=2) if self.element["shape"] else values[..., 0]
        return hats @ self.corners[cells], values


def lattice(cuts: int, square: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and the triangles of a reference face, with each edge in so many parts."""
    pairs = itertools.product(range(cuts + 1), repeat=2)
    number = {p: n for n, p in enumerate(p for p in pairs if square or sum(p) <= cuts)}
    halves = ((0, 0), (1, 0), (0, 1)), ((1, 0), (1, 1), (0, 1))
    triangles = [[(i + a, j + b) for a, b in half] for i, j in number for half in halves]
    whole = [[number[p] for p in row] for row in triangles if all(p in number for p in row)]
    return np.array(list(number)) / cuts, np.array(whole)
