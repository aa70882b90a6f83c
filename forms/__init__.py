"""The mathematics as pure UFL: expressions in, forms out.

The facet operators are public, as ``dgapost.forms``.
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

__all__ = [
    "facet_size",
    "jump",
    "normal_diffusion",
    "safe_penalty",
    "upwind_flux",
    "weighted_average",
    "weights",
]
