"""Which estimator goes with which method, and how one is run."""

import importlib
import math
from dataclasses import dataclass, replace

from dgapost.bounds.premises.model import EnclosedModel
from dgapost.errors import InputError, SolveError, choice
from dgapost.estimators import hypotheses
from dgapost.estimators.estimate import Estimate, Estimator, Procedure
from dgapost.estimators.geometry import with_geometry
from dgapost.mesh.domain import Domain
from dgapost.methods.scheme import (
    METHODS,
    Scheme,
    Solution,
    create_scheme,
)
from dgapost.problem.model import Level
from dgapost.reconstruction.pairs import unmet_need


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


def _best(scheme: Scheme, first: Level) -> str:
    """Prefer a guarantee, and then robustness."""
    if not scheme.data.diffusive:
        return "vanishing-viscosity"
    if scheme.data.rough:
        covered = scheme.degree == 1 and first.cell.simplex and first.cell.dim > 1
        return "error-dominated" if covered and not scheme.data.contacts else "residual"
    if first.premises is not None and not first.premises.outside:
        return "sharp"
    return "residual" if scheme.data.velocity is None or scheme.data.contacts else "schoetzau-zhu"


def _name(settings: Estimator | str | None) -> str | None:
    name = settings.name if isinstance(settings, Estimator) else settings
    return None if name is None else choice("estimator.name", name, ESTIMATORS)


def with_stand_ins(scheme: Scheme, settings: Estimator | str | None, goal: bool) -> Scheme:
    """Return the scheme for enclosed data if a bound may need them, or else the given one."""
    name = _name(settings)
    if unmet_need(scheme) or not (goal or name is None or ESTIMATORS[name].encloses):
        return scheme
    return create_scheme(scheme.method, EnclosedModel(scheme.model, scheme.degree, goal))


def first_level(
    plain: Scheme,
    scheme: Scheme,
    domain: Domain,
    settings: Estimator | str | None,
    goal: bool,
) -> tuple[Scheme, Level]:
    """Bind a run's first level. If the default will have no proof, go back to the plain scheme."""
    level = scheme.model.bind(domain)
    if scheme is not plain and level.premises.outside and not goal and _name(settings) is None:
        return plain, plain.model.bind(domain)
    return scheme, level


def create_procedure(settings: Estimator | str | None, scheme: Scheme, first: Level) -> Procedure:
    """Apply an estimator to a scheme. Without a name, take the best that is valid."""
    if not isinstance(settings, Estimator):
        settings = Estimator(settings)
    name = _name(settings) or _best(scheme, first)
    entry = ESTIMATORS[name]
    if scheme.method.family not in entry.modules:
        raise InputError(
            f"estimator.name: '{name}' goes with {', '.join(entry.methods)}, "
            f"not with {scheme.method.name}."
        )
    module = importlib.import_module(f"dgapost.estimators.{entry.modules[scheme.method.family]}")
    return module.Estimation(scheme, replace(settings, name=name))


def checked(result: Estimate, procedure: Procedure, solution: Solution) -> Estimate:
    """Add the hypotheses that all estimators share."""
    level, entry = solution.level, ESTIMATORS[str(procedure.settings.name)]
    if not math.isfinite(result.total):
        solution.scheme.model.diagnose(level, solution.scheme.quadrature)
        raise SolveError("the estimate is not finite. Do the data's derivatives have values?")
    # Projecting f alone changes no equation of the scheme.
    altered = any(map(solution.scheme.projects, ("velocity", "reaction")))
    if altered and not (entry.encloses or entry.data_term):
        note = hypotheses.outside("it has no term for what method.projected_data leaves out")
        result = replace(result, notes=(*result.notes, note))
    if level.indefinite and not any(level.indefinite in note for note in result.notes):
        note = hypotheses.outside(level.indefinite)
        refused = dict.fromkeys(result.guarantees, False)
        result = replace(result, guaranteed=False, lower_bound=None, guarantees=refused)
        result = replace(result, notes=(*result.notes, note))
    if level.gaps is not None and not entry.encloses:
        result = with_geometry(result, solution)
    return replace(result, notes=(*result.notes, *solution.scheme.model.coefficients.notes))
