"""The errors that dgapost raises, and checks that word them alike."""

import contextlib
import difflib
import errno
import math
import numbers
from collections.abc import Iterable, Iterator
from typing import Any


class DgapostError(Exception):
    """A failure with a known cause. It is raised on every rank at once."""


class InputError(DgapostError, ValueError):
    """The problem, the mesh or a setting is wrong. The message names the cause."""


class SolveError(DgapostError, RuntimeError):
    """The computation failed on valid input, so there is no result."""


class OutOfMemory(SolveError, MemoryError):
    """An allocation failed."""


def exhausted(error: BaseException | None) -> bool:
    """Tell whether an error, or the one that caused it, is a failed allocation."""
    if error is None:
        return False
    # An error of the solver stands for PETSc's, whose code for this is 55.
    petsc = error.__context__ if isinstance(error, SolveError) else error
    return (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or getattr(petsc, "ierr", None) == 55
        or exhausted(error.__cause__)
    )


@contextlib.contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file or a key in front of the message of an input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for an unknown name, with the nearest known one."""
    names = list(known)
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean '{near[0]}'?" if near else ""
    shown = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return InputError(f"unknown {what} '{name}'.{hint} Known: {shown or 'none'}.")


def choice(key: str, value: object, known: Iterable[str]) -> str:
    """Return the known name that ``value`` spells, in any letter case."""
    names = list(known)
    name = value.strip().lower() if isinstance(value, str) else None
    if name not in names:
        raise InputError(f"{key}: {unknown('value', value, names)}")
    return str(name)


def real(key: str, value: Any, above: float = -math.inf, at_most: float = math.inf) -> float:
    """Return ``value``, which may be a quoted number, as a float in ``(above, at_most]``."""
    try:
        if isinstance(value, bool) or not isinstance(value, numbers.Real | str):
            raise ValueError
        number = float(value)
    except (ValueError, OverflowError):
        raise InputError(f"{key} must be a number, not {value!r}.") from None
    if not math.isfinite(number):
        raise InputError(f"{key} must be finite, not {value!r}.")
    if not above < number <= at_most:
        limit = f"greater than {above:g}" if number <= above else f"at most {at_most:g}"
        raise InputError(f"{key} must be {limit}, not {value!r}.")
    return number


def whole(key: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return ``value`` as an integer from ``least`` to ``most``."""
    number = real(key, value)
    if number != int(number) or not least <= number <= most:
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{key} must be a whole number {span}, not {value!r}.")
    return int(number)


def place(point: Iterable[float]) -> str:
    """Word a point for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in point) + ")"
