"""Call a user's function that writes forms, and refuse forms that would be misread."""

import contextlib
import re
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import compute_form_data
from ufl.algorithms.check_arities import ArityMismatch

from dgapost.errors import DgapostError, InputError
from dgapost.forms.data import DIRICHLET, Data
from dgapost.forms.problem_data import ProblemData
from dgapost.methods.scheme import Scheme
from dgapost.parallel import anywhere, require
from dgapost.problem.decisions import watched
from dgapost.problem.model import Level

_LIBRARIES = Path(ufl.__file__).parent, Path(__file__).parents[1]
_MEASURES = {"cell": "dx", "interior_facet": "dS", "exterior_facet": "ds"}


def checked_name(key: str, name: Any, taken: Collection[str]) -> str:
    """Return a user's name for a method, an estimator or a part. Results files will hold it."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][\w-]{0,39}", name, re.ASCII):
        raise InputError(
            f"{key} must be a letter and up to 39 letters, digits, - and _, not {name!r}."
        )
    if name.lower() in taken:
        raise InputError(f"{key}: '{name}' is one of dgapost's own. Choose another.")
    return name


def data_for_users(scheme: Scheme) -> ProblemData:
    """Return the data that a scheme solves with, as a user's forms see them."""
    if scheme.data.rough:
        raise InputError(
            "forms of your own go with neither equation.source_divergence nor "
            "equation.interface_source."
        )
    return ProblemData(
        **{field.name: getattr(scheme.data, field.name) for field in fields(Data)},
        x=scheme.model.pull_back.value(scheme.symbols.x),
        degree=scheme.cell_degree,
        measures=scheme.measures(),
    )


def _line_of(error: BaseException) -> str:
    """Name the last line of the user's own code that led to an error."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if not any(path.is_relative_to(library) for library in _LIBRARIES):
            return f" ({path.name}, line {frame.lineno})"
    return ""


@contextlib.contextmanager
def _blaming(subject: str) -> Iterator[None]:
    try:
        yield
    except (DgapostError, MemoryError):
        raise
    except (Exception, ArityMismatch) as error:  # The second is no Exception.
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        raise InputError(f"{subject}{_line_of(error)}: {cause}") from error


def call(key: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Return what a user's function does. Its failure is an ``InputError`` that names the line."""
    # The watch ends float(symbol), from which UFL would never return.
    with _blaming(f"{key} failed"), watched():
        return function(*arguments)


def or_zero(form: Any, test: Any, data: ProblemData) -> Any:
    """Give a linear form that vanishes its test function back, and return any other as it is.

    UFL drops a term with the factor 0, and a sum over no conditions is the number 0.
    """
    if isinstance(form, ufl.Form):
        vanishes = all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())
    else:
        vanishes = isinstance(form, int | float) and form == 0
    return ufl.max_value(0, 0) * test * data.dx if vanishes else form


def require_finite(subject: str, scheme: Scheme, level: Level, assembled: np.ndarray) -> None:
    """Refuse a user's form that has no value on some owned cell. Collective."""
    layout = level.layout
    bad = ~np.isfinite(assembled).all(axis=tuple(range(1, assembled.ndim)))
    if anywhere(level.comm, bad):
        scheme.model.diagnose(level, scheme.quadrature)
        message = (
            f"{subject} has no finite value near {{where}}. Look for a division by a datum that "
            "is 0 there, or the root of a negative number."
        )
        require(level.comm, bad, layout.centre[: layout.owned], message)


def _expressions(value: Any) -> Iterator[Any]:
    """Yield all UFL expressions in a record."""
    if isinstance(value, ufl.core.expr.Expr):
        yield value
    elif isinstance(value, tuple):
        for entry in value:
            yield from _expressions(entry)
    elif is_dataclass(value):
        yield from _expressions(tuple(vars(value).values()))


def _coordinates(expressions: Iterable[Any]) -> set[int]:
    """Return the identities of the ``SpatialCoordinate`` objects, which all compare as equal."""
    seen = {}
    stack = list(expressions)
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen[id(node)] = node
            stack.extend(node.ufl_operands)
    return {key for key, node in seen.items() if isinstance(node, ufl.SpatialCoordinate)}


def _require_known_terms(subject: str, form: ufl.Form, data: ProblemData, level: Level) -> None:
    known = level.inputs
    if not all(term in known for term in (*form.coefficients(), *form.constants())):
        raise InputError(
            f"{subject} holds a function or a constant that is not among the data, and so has no "
            "values on the next mesh. Use numbers, and expressions in data.x."
        )
    own = _coordinates(integral.integrand() for integral in form.integrals())
    if level.geometry.pulled_back and not own <= _coordinates(_expressions(data)):
        raise InputError(
            f"{subject} holds ufl.SpatialCoordinate, which on a curved domain is the position in "
            "the straight cell. Use data.x."
        )


def _integrals(subject: str, integral: Any, data: ProblemData) -> list[Any]:
    """Return an integral over parts that a level knows, with a degree of quadrature."""
    measure = _MEASURES.get(integral.integral_type())
    parts = [integral.subdomain_id()]
    allowed: list[Any] = ["everywhere"]
    if measure == "ds":
        of_conditions = [condition.part for condition in data.conditions]
        allowed = [DIRICHLET, *of_conditions]
        parts = of_conditions if parts == ["everywhere"] else parts
    is_foreign = integral.ufl_domain() != data.mesh or integral.subdomain_data() is not None
    if measure is None or is_foreign or any(part not in allowed for part in parts):
        raise InputError(
            f"{subject} has a measure that dgapost does not know. Use data.dx, data.dS and "
            "data.ds(condition)."
        )
    metadata = getattr(data.measures, measure).metadata() | integral.metadata()
    return [integral.reconstruct(subdomain_id=part, metadata=metadata) for part in parts]


def checked_form(
    subject: str, form: Any, arguments: dict[str, Any], data: ProblemData, level: Level
) -> ufl.Form:
    """Return a user's form, which must be linear in these arguments, as a level can assemble it."""
    if not isinstance(form, ufl.Form):
        raise InputError(f"{subject} must be a UFL form, not {type(form).__name__}.")
    linear_in = f"{subject} must be linear in {' and '.join(arguments)}"
    with _blaming(linear_in):
        if set(form.arguments()) != set(arguments.values()):
            raise InputError(f"{linear_in}, and have no other test or trial function.")
    _require_known_terms(subject, form, data, level)
    form = ufl.Form([i for given in form.integrals() for i in _integrals(subject, given, data)])
    with _blaming(f"UFL refuses {subject}"):
        compute_form_data(form, do_estimate_degrees=False)
    return form
