"""``robin_part``: the part of the representer rho that lies on the Robin facets.

The energy's weight on such a facet F is at least a constant omega_F. So the residual's mean r_F
there acts as the product of v with the constant r_F / omega_F, in that share of the energy. In rho
its square adds to the others', where in delta it would add to their root.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgapost.bounds.energy import Energy
from dgapost.bounds.integrals import in_cells, integrals, measures
from dgapost.bounds.premises.model import Premises
from dgapost.problem.model import Level

_CANCELLATION = 1e-14
"""The round-off of a square that is expanded, as a share of its terms."""


@dataclass(frozen=True)
class RobinPart:
    """The constants r_F / omega_F.

    Attributes:
        norms: For each natural part of the boundary, their signed norms on its sides.
    """

    norms: dict[int, np.ndarray]

    def product(self, level: Level, other: "RobinPart") -> np.ndarray:
        """Return each owned cell's part of the inner product with another."""
        products = (
            in_cells(level, part, own * other.norms[part]) for part, own in self.norms.items()
        )
        return sum(products, np.zeros(level.layout.owned))

    def added_to(
        self, level: Level, premises: Premises, energy: Energy, f: Any, share: float
    ) -> Energy:
        """Return the energy of f + share * rho on the natural boundary, given that of f."""
        mixed = np.zeros(level.layout.owned)
        for part, norms in self.norms.items():
            if norms.any():
                program = level.symbols.program(("robin part", f), lambda: [f])
                omega = premises.natural.least[level.sides[part]]
                along = np.sqrt(omega / measures(level, part)) * integrals(level, program, part)[0]
                mixed += in_cells(level, part, norms * along)
        own = share**2 * self.product(level, self)
        added = 2 * share * mixed + own
        noise = _CANCELLATION * np.where(own > 0, energy.high + own, 0)
        return Energy(np.maximum(energy.low + added - noise, 0), energy.high + added + noise)
