"""An estimator from a user's indicator forms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from dgapost.contact import indicators as contact
from dgapost.errors import InputError
from dgapost.estimators.assembly import assemble_parts
from dgapost.estimators.catalogue import ESTIMATORS
from dgapost.estimators.estimate import Error, Estimate, Estimator, Procedure, from_squares
from dgapost.estimators.norms import TrueError, energy_error
from dgapost.forms.problem_data import ProblemData
from dgapost.methods import user_forms
from dgapost.methods.custom import notes_on_geometry
from dgapost.methods.scheme import Scheme, Solution
from dgapost.parallel import largest, require, together
from dgapost.problem.model import Level
from dgapost.roundoff import ROUND_OFF

_ADDED_PARTS = "contact", "geometry"
"""The parts that dgapost adds, for what a user's forms cannot see."""


@dataclass(frozen=True)
class CustomEstimator(Estimator):
    """An estimator of your own for a linear ``Problem``. Its estimate is never guaranteed.

    Attributes:
        name: What the results call it.
        indicators: ``indicators(data, u, w)`` returns a dictionary of named forms, given a
            ``dgapost.forms.ProblemData``, the solution and a DG0 test function. Each form gives
            the square of one part on each cell. The function is called on all ranks, must write
            the same on each, and must not communicate. Its forms serve all levels.
    """

    name: str = "custom"
    indicators: Callable[[ProblemData, Any, Any], Mapping[str, ufl.Form]] = field(kw_only=True)
    flux_degree: None = field(default=None, init=False, repr=False)
    theorem: None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        user_forms.checked_name("estimator.name", self.name, ESTIMATORS)
        if not callable(self.indicators):
            raise InputError("estimator.indicators must be a function of data, u and w.")

    def described(self) -> dict[str, Any]:
        """Return the settings for the results."""
        return Estimator(self.name).described() | {"custom": True}


class CustomProcedure(Procedure):
    """The error is measured in the broken energy norm, or without diffusion in L2."""

    QUADRILATERALS = NO_DIFFUSION = CONTACTS = True

    settings: CustomEstimator

    def __init__(self, scheme: Scheme, settings: CustomEstimator) -> None:
        super().__init__(scheme, Estimator(settings.name))
        self.settings = settings
        self._given = user_forms.data_for_users(scheme)
        self._w = ufl.TestFunction(self.symbols.space(self.symbols.element(0)))
        self._parts: dict[str, ufl.Form] = {}

    def _write(self, level: Level) -> dict[str, ufl.Form]:
        key = "estimator.indicators"
        data = self._given
        given = user_forms.call(key, self.settings.indicators, data, self.scheme.u, self._w)
        if not isinstance(given, Mapping) or not given:
            raise InputError(f"{key} must return a dictionary of forms, by the names of the parts.")
        parts = {}
        for name, form in given.items():
            user_forms.checked_name(f"the name of a part of {key}", name, _ADDED_PARTS)
            subject = f"the part '{name}' of {key}"
            square = user_forms.or_zero(form, self._w, data)
            parts[name] = user_forms.checked_form(subject, square, {"w": self._w}, data, level)
        return parts

    def _joined(self, tests: dict[str, Any]) -> ufl.Form:
        """Return one form with a test function for each part, so that one pass assembles all."""
        forms = (ufl.replace(form, {self._w: tests[name]}) for name, form in self._parts.items())
        return sum(forms, ufl.Form([]))

    def estimate(self, solution: Solution) -> Estimate:
        """Assemble the user's parts."""
        level = solution.level
        layout = level.layout
        if not self._parts:
            with together(level.comm):
                self._parts = self._write(level)
        squares = assemble_parts(level, "custom", list(self._parts), self._joined)
        for name, values in squares.items():
            subject = f"the part '{name}' of estimator.indicators"
            user_forms.require_finite(subject, self.scheme, level, values)
            negative = values < -ROUND_OFF * largest(level.comm, np.abs(values))
            message = f"{subject} is negative near {{where}}. It must be a square."
            require(level.comm, negative, layout.centre[: layout.owned], message)
            squares[name] = np.maximum(values, 0)
        squares |= contact.named_squares(solution)
        notes = tuple(note for note in notes_on_geometry(level) if note not in solution.notes)
        return from_squares(level, squares, notes=notes)

    def error(self, solution: Solution) -> Error:
        """Measure the error."""
        if self.data.diffusive:
            return energy_error(solution)
        error = TrueError(solution)
        return error.result(error.cells("l2", lambda v: self.data.volume * v**2))
