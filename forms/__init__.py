"""The mathematics as pure UFL: expressions in, forms out.

The names below are public as ``dgapost.forms``: the papers' schemes and indicators, those of a
``Law``, and the facet operators.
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
from dgapost.forms.papers import (
    bsdg_forms,
    bsdg_function,
    bsdg_indicators,
    conforming_forms,
    conforming_indicators,
    conforming_residual,
    interior_penalty_residual,
    residual_indicators,
    schoetzau_zhu_indicators,
    sipg_forms,
    sipg_indicators,
    upwind_forms,
    upwind_indicators,
)
from dgapost.forms.problem_data import ProblemData, problem_data

__all__ = [
    "Law",
    "ProblemData",
    "bsdg_forms",
    "bsdg_function",
    "bsdg_indicators",
    "conforming_forms",
    "conforming_indicators",
    "conforming_residual",
    "facet_size",
    "interior_penalty_residual",
    "jump",
    "normal_diffusion",
    "problem_data",
    "residual_indicators",
    "safe_penalty",
    "schoetzau_zhu_indicators",
    "sipg_forms",
    "sipg_indicators",
    "upwind_flux",
    "upwind_forms",
    "upwind_indicators",
    "weighted_average",
    "weights",
]
