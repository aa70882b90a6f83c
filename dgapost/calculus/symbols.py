"""The symbols of one run. Forms are written and compiled in them once, for all levels."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from dgapost.calculus.program import Program
from dgapost.mesh.reference import Reference

_FIRST_COUNT = 10**9
"""UFL sorts constants by their counts as text. These have one length in every run, so its forms
come out alike whatever ran before. They also lie far from the counts of a user's constants."""


@functools.cache
def _element(family: str, cell: str, degree: int, variant: Any, shape: tuple[int, ...]) -> Any:
    return basix.ufl.element(family, cell, degree, lagrange_variant=variant, shape=shape or None)


class Symbols:
    """A UFL mesh that stands for every level, its constants and fields, and what was built.

    Attributes:
        on_straight: For some fields of a curved domain, what they are on its straight cells:
            lowered expressions that are constant on each cell.
        straight_degrees: For some degrees of quadrature, the one that is enough there.
    """

    def __init__(self, cell: Reference) -> None:
        self.cell = cell
        self.mesh = ufl.Mesh(cell.coordinate_element)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.constants: dict[Any, np.ndarray] = {}
        self.on_straight: dict[Any, Any] = {}
        self.straight_degrees: dict[int, int] = {}
        self._spaces: dict[Any, Any] = {}
        self._built: dict[Hashable, Any] = {}

    def once[T](self, key: Hashable, build: Callable[[], T]) -> T:
        """Return what ``build`` gave when this key was first used.

        These symbols belong to one model's data and to one scheme; others take a ``branch``. The
        key must hold all else that ``build`` reads, such as the symbols of the functions that it
        is given. It must be the same on every level, which an expression with new indices is not.
        """
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def branch(self) -> "Symbols":
        """Return symbols on the same mesh whose names are their own, as for a second equation."""
        twin = copy.copy(self)
        twin._built = {}
        twin.straight_degrees = {}
        return twin

    def constant(self, value: Any) -> Any:
        """Return a constant, so that a run with another value needs no other program or kernel.

        It keeps its value, since tapes fold that in. What changes within a run is a ``field``.
        """
        array = np.array(value, float)
        array.flags.writeable = False
        symbol = ufl.Constant(self.mesh, array.shape, _FIRST_COUNT + len(self.constants))
        self.constants[symbol] = array
        return symbol

    def element(self, degree: int, shape: tuple[int, ...] = (), orthogonal: bool = False) -> Any:
        """Return the discontinuous element of a degree, with a nodal or an orthogonal basis."""
        variants = basix.LagrangeVariant
        variant = variants.legendre if orthogonal and degree else variants.unset
        return _element("DG", self.cell.name, degree, variant, shape)

    def continuous(self, degree: int) -> Any:
        """Return the continuous Lagrange element of a degree."""
        return _element("Lagrange", self.cell.name, degree, basix.LagrangeVariant.unset, ())

    def space(self, element: Any) -> Any:
        """Return the UFL space of an element."""
        if element not in self._spaces:  # Making one takes milliseconds, so all branches share it.
            self._spaces[element] = ufl.FunctionSpace(self.mesh, element)
        return self._spaces[element]

    def field(self, name: Hashable, element: Any = None) -> Any:
        """Return the coefficient of that name: by default, one number for each cell."""
        element = element or self.element(0)
        return self.once(("field", name, element), lambda: ufl.Coefficient(self.space(element)))

    def program(self, key: Hashable, build: Callable[[], Sequence[Any]]) -> Program:
        """Return the program of the expressions that ``build`` gives."""
        return self.once(("program", key), lambda: Program(build(), self.on_straight))
