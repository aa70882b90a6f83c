"""The built-in estimators, and the methods that each goes with."""

from dataclasses import dataclass

from dgapost.methods.scheme import METHODS


@dataclass(frozen=True)
class Entry:
    """What is known of an estimator before it is loaded.

    Attributes:
        summary: A description.
        modules: The module for each family of methods.
        encloses: Whether the data are enclosed. Such a bound holds for any discrete function.
        data_term: Whether it has a term for what a projection of the data misses.
    """

    summary: str
    modules: dict[str, str]
    encloses: bool = False
    data_term: bool = False

    @property
    def methods(self) -> list[str]:
        """The names of the methods that the estimator goes with."""
        return [name for name, (family, _) in METHODS.items() if family in self.modules]


ESTIMATORS = {
    "residual": Entry(
        "residuals and jumps, up to a constant",
        {"interior_penalty": "residual", "bsdg": "bsdg_residual", "conforming": "verfuerth"},
    ),
    "oscillation": Entry("the same less their means", {"bsdg": "bsdg_oscillation"}),
    "error-dominated": Entry(
        "residuals whose oscillation never exceeds the error", {"conforming": "error_dominated"}
    ),
    "flux": Entry(
        "a guaranteed bound by reconstruction", {"interior_penalty": "flux"}, encloses=True
    ),
    "sharp": Entry(
        "tight guaranteed bounds from above and below",
        {"interior_penalty": "sharp", "conforming": "sharp"},
        encloses=True,
    ),
    "flux-augmented": Entry(
        "its version that is robust in convection",
        {"interior_penalty": "flux_augmented"},
        encloses=True,
    ),
    "schoetzau-zhu": Entry(
        "residuals, robust in convection", {"interior_penalty": "schoetzau_zhu"}, data_term=True
    ),
    "vanishing-viscosity": Entry(
        "valid down to no diffusion", {"interior_penalty": "vanishing_viscosity"}
    ),
}
