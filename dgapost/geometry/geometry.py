"""The geometry of a level: all that others may ask of its curved cells and of its weight.

A level's mesh is straight. The true domain is its image under Phi + E, turned about the axis x = 0
if it is a body of revolution:

    Phi   the fitted map (``geometry_map``), which pulls the data back (``pullback``)
    E     the gap from there to the true curves, of which only bounds are known (``gaps``)
    w     the weight of all integrals, 1 or 2 pi r (``weight``)

A flat mesh has Phi = x, E = 0 and w = 1, and answers the same questions.

The proofs are in "Curved domains" and "Bodies of revolution" in docs/mathematics.md. For the map
see Lenoir, "Optimal isoparametric finite elements and error estimates for domains involving curved
boundaries", and for the weight Bernardi, Dauge and Maday, "Spectral methods for axisymmetric
domains".
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dgapost.calculus.frame import Frame
from dgapost.geometry.gaps import Gaps, find_gaps, with_gaps
from dgapost.geometry.pullback import PullBack, Straight
from dgapost.geometry.weight import Weight, weight_of
from dgapost.mesh.domain import Layout
from dgapost.parallel import anywhere

VOLUME_DEGREE = 8
"""What the density of the volume adds to the degree of an integrand, at most.

Only curved cells pay for it: ``Frame.over_cells`` takes no higher rule than a polynomial needs.
"""


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """That of one mesh, as one model sees it.

    Attributes:
        layout: The straight cells.
        gaps: The bounds on E. If the model takes curved cells for straight, they hold Phi - x too.
        pulled_back: Whether the data hold Phi, so that constants are no longer polynomials.
    """

    layout: Layout
    gaps: Gaps
    pulled_back: bool

    @property
    def weight(self) -> Weight:
        """w."""
        return weight_of(self.layout)

    @property
    def is_in_the_data(self) -> bool:
        """Whether K and the other data have any factor that the user did not write."""
        return self.pulled_back or self.weight.degree > 0

    def reach(self, cells: np.ndarray) -> np.ndarray:
        """Bound how far some owned cells of the true domain reach beyond the straight ones."""
        return self.layout.cell_sway(cells) + self.gaps.value[cells]

    def safe_reach(self, cells: np.ndarray) -> np.ndarray:
        """The same, and a whole diameter more where the gap is only estimated or is too wide."""
        unsure = self.gaps.wide | self.gaps.estimated
        return self.reach(cells) + unsure[cells] * self.layout.diameter[cells]

    def moves(self, sides: np.ndarray) -> bool:
        """Tell whether Phi or E may move any point of some owned sides. Collective."""
        layout = self.layout
        labels = layout.facet_labels.ravel()[sides]
        followed = (curve.group.holds(labels).any() for curve in layout.outline.curves)
        return anywhere(layout.comm, bool(layout.sway(sides).any() or any(followed)))

    def doubts(self) -> list[tuple[str, np.ndarray | None]]:
        """Say why the bounds on E are not proven. Collective.

        A reason that refinement may remove has flags for the owned cells that it is about, and
        ``{where}`` for their place.
        """
        gaps = self.gaps
        if anywhere(self.layout.comm, gaps.wide):
            return [("the cell at {where} is too coarse for its curve", gaps.wide)]
        if self.layout.cell.dim == 3:
            first = list(gaps.unproven)[:1]
            return [(f"the gap to the surface of {key} is estimated", None) for key in first]
        return [
            (f"the gap to {key} cannot be bounded near {{where}}, and is estimated", flags)
            for key, flags in gaps.unproven.items()
        ]

    def misread(self, keys: Iterable[str]) -> list[str]:
        """Say which of some data on grids or on other meshes are read at the wrong places."""
        if not self.pulled_back:
            return []
        return [f"{key} is read on the straight cells, not the curved" for key in keys]


def bind_geometry(frame: Frame, pull_back: Straight) -> tuple[Frame, Geometry]:
    """Return a frame that has Phi and the bounds on E, and its geometry. Collective."""
    frame = pull_back.bind(frame)
    gaps = find_gaps(frame, pull_back)
    geometry = Geometry(frame.layout, gaps, pulled_back=isinstance(pull_back, PullBack))
    return with_gaps(frame, pull_back, gaps), geometry
