"""The built-in estimators, and the methods that each goes with."""

from dataclasses import dataclass

from dgapost.methods.catalogue import METHODS


@dataclass(frozen=True)
class Entry:
    """What is known of an estimator before it is loaded.

    Attributes:
        summary: A description.
        procedures: Its module and class for each family of methods.
        encloses: Whether the data are enclosed. Such a bound holds for any discrete function.
        data_term: Whether it has a term for what a projection of the data misses.
    """

    summary: str
    procedures: dict[str, str]
    encloses: bool = False
    data_term: bool = False

    @property
    def methods(self) -> list[str]:
        """The names of the methods that the estimator goes with."""
        return [name for name, traits in METHODS.items() if traits.family in self.procedures]


ESTIMATORS = {
    "residual": Entry(
        "residuals and jumps, up to a constant",
        {
            "interior_penalty": "residual:DgResidual",
            "bsdg": "bsdg_residual:BsdgResidual",
            "conforming": "verfuerth:Verfuerth",
        },
    ),
    "oscillation": Entry("the same less their means", {"bsdg": "bsdg_oscillation:BsdgOscillation"}),
    "error-dominated": Entry(
        "residuals whose oscillation never exceeds the error",
        {"conforming": "error_dominated:ErrorDominated"},
    ),
    "flux": Entry(
        "a guaranteed bound by reconstruction",
        {"interior_penalty": "flux:EquilibratedFlux"},
        encloses=True,
    ),
    "sharp": Entry(
        "tight guaranteed bounds from above and below",
        {"interior_penalty": "sharp:Sharp", "conforming": "sharp:Sharp"},
        encloses=True,
    ),
    "flux-augmented": Entry(
        "its version that is robust in convection",
        {"interior_penalty": "flux_augmented:AugmentedFlux"},
        encloses=True,
    ),
    "schoetzau-zhu": Entry(
        "residuals, robust in convection",
        {"interior_penalty": "schoetzau_zhu:SchoetzauZhu"},
        data_term=True,
    ),
    "vanishing-viscosity": Entry(
        "valid down to no diffusion", {"interior_penalty": "vanishing_viscosity:VanishingViscosity"}
    ),
}
