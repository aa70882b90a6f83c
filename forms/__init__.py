"""The mathematics as pure UFL: expressions in, forms out.

The facet operators, and the schemes of a ``Law``, are public as ``dgapost.forms``.
"""

from dgapost.forms.facets import (
    facet_size,
    jump,
    normal_diffusion,
    safe_penalty,
    upwind_flux,
    weighted_average,
    weights,
)
from dgapost.forms.law import Law
from dgapost.forms.law_indicators import residual_indicators
from dgapost.forms.law_schemes import conforming_residual, interior_penalty_residual

__all__ = [
    "Law",
    "conforming_residual",
    "facet_size",
    "interior_penalty_residual",
    "jump",
    "normal_diffusion",
    "residual_indicators",
    "safe_penalty",
    "upwind_flux",
    "weighted_average",
    "weights",
]
