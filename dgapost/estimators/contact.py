"""The terms of the contacts in the residual estimators."""

import numpy as np
import ufl

from dgapost.forms import contact as forms
from dgapost.forms import facets
from dgapost.forms.indicators import cutoff
from dgapost.methods.scheme import Solution


def contact_squares(solution: Solution) -> np.ndarray:
    """Return each owned cell's share of the weighted residuals on its joints. Collective.

    The jump of the flux has the weight m_T / sqrt(c_K) of the better conductor. What its mean
    lacks of -h [u] has that of the poorer one, but at most 1 / h, as on a Robin boundary.
    """
    scheme, level = solution.scheme, solution.level
    if level.joints is None:
        return np.zeros(level.layout.owned)

    def expressions() -> list[object]:
        data, kappa = scheme.data, scheme.data.diffusion_min
        weight = cutoff(data.size / scheme.cell_degree, kappa, data.reaction_min) / ufl.sqrt(kappa)
        return [*forms.residuals(data, scheme.u), *(weight(side) for side in facets.SIDES)]

    rule = level.on_joints(scheme.operator_quadrature)
    jumps, mean, leap, *weights = rule.run(scheme.symbols.program("contact", expressions))
    h, poorer = rule.conductance, np.maximum(*weights)
    density = np.minimum(*weights) * leap**2
    density += poorer / np.maximum(1, poorer * h) * (mean + h * jumps) ** 2
    return level.layout.to_cells(rule.joints.sides, rule.integral(density) / 2)
