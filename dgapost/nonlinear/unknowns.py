"""A scheme on one level as equations for a vector: its residual, and Newton's matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from dgapost.calculus.kernel import BOUNDARY, CELLS
from dgapost.calculus.program import scalar_element
from dgapost.methods import continuous, discontinuous
from dgapost.methods.hierarchy import nodal_table
from dgapost.methods.metric import Metric
from dgapost.methods.system import System, numbering
from dgapost.nonlinear.diffusions import Sample
from dgapost.parallel import anywhere
from dgapost.problem.model import Level

_SKEW = 1e-12
"""A block whose skew part is below this share of its entries is symmetric but for round-off."""


def _symmetric(level: Level, blocks: np.ndarray) -> bool:
    """The cells' own blocks tell. A wrong answer would only slow Newton's method. Collective."""
    skew = np.abs(blocks - blocks.swapaxes(1, 2)).max(axis=(1, 2))
    return not anywhere(level.comm, skew > _SKEW * np.abs(blocks).max(axis=(1, 2)))


class Unknowns(ABC):
    """A vector holds the unknowns that this rank owns. All methods are collective.

    Attributes:
        scheme: A ``Derived`` scheme.
        level: That of the present iterate.
        width: The entries of u.
        count: The unknowns on all ranks.
    """

    count: int

    def __init__(self, scheme: Any, level: Level) -> None:
        self.scheme = scheme
        self.level = level
        self.width = math.prod(scheme.u.ufl_shape)

    def _system(self, blocks: np.ndarray) -> System:
        system = System(self.level.comm, self.level.cell.dim, _symmetric(self.level, blocks))
        system.width = self.width
        system.rigid = self.scheme.rigid
        system.still = self.scheme.data.velocity is None
        return system

    @abstractmethod
    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return the vector of values on the owned cells, with any Dirichlet data that it holds."""

    def nodal(self, x: np.ndarray) -> np.ndarray:
        """Return a vector's values in the basis of ``linearised``'s diagonal, for its round-off."""
        return x

    @abstractmethod
    def bind(self, x: np.ndarray) -> None:
        """Make this the present iterate."""

    def sample_diffusion(self) -> Sample:
        """Sample it at the present iterate, whose level then has its spectrum."""
        sample = self.scheme.diffusions.sample(self.level)
        self.level = replace(self.level, surveyed=sample.spectrum)
        return sample

    @abstractmethod
    def residual(self) -> np.ndarray:
        """Return that of the level's ``u``."""

    @abstractmethod
    def linearised(self) -> tuple[System, np.ndarray]:
        """Return Newton's system, which the caller closes, and its diagonal."""


class Discontinuous(Unknowns):
    """Each cell has its own."""

    def __init__(self, scheme: Any, level: Level) -> None:
        super().__init__(scheme, level)
        self._size = scheme.u.ufl_element().dim
        self.count = level.layout.total * self._size

    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return the vector of values on the owned cells."""
        return np.array(values, float).ravel()

    def bind(self, x: np.ndarray) -> None:
        """Make this the present iterate."""
        self.level = self.level.with_owned(self.scheme.u, x.reshape(-1, self._size).copy())

    def residual(self) -> np.ndarray:
        """Return that of the level's ``u``."""
        return self.scheme.residual(self.level).ravel()

    def _of(self, key: str, build: Callable[[], ufl.Form]) -> tuple[System, np.ndarray]:
        scheme = self.scheme
        level = self.level
        nodes = scheme.symbols.continuous(scheme.degree), scalar_element(scheme.u.ufl_element())
        forms = discontinuous.Forms(build, build, False, nodal_table(*nodes))
        matrix = discontinuous.block_matrix(scheme, level, key, forms)
        system = self._system(matrix.blocks[:, 0])
        discontinuous.set_operator(system, scheme, level, forms, matrix)
        return system, np.einsum("cii->ci", matrix.blocks[:, 0]).ravel()

    def linearised(self) -> tuple[System, np.ndarray]:
        """Return Newton's system, which the caller closes, and its diagonal."""
        return self._of("jacobian", self.scheme.jacobian)

    def adjoint(self) -> tuple[System, np.ndarray]:
        """The same for the transposed matrix."""
        return self._of("adjoint", self.scheme.adjoint)


class Continuous(Unknowns):
    """The cells share their nodes. Those on the Dirichlet boundary keep their values."""

    def __init__(self, scheme: Any, level: Level) -> None:
        super().__init__(scheme, level)
        self._element = scheme.symbols.continuous(scheme.degree)
        self._space = space = level.space(self._element)
        self._dofs, _, self._owned = numbering(space, level.layout.owned, self.width)
        self._local = dolfinx.la.vector(space.dofmap.index_map, self.width)
        self.count = space.dofmap.index_map.size_global * self.width
        self._given = np.full(len(self._local.array), np.nan)
        for component, nodes in enumerate(scheme.dirichlet_nodes(level, scheme.degree)):
            self._given[self.width * nodes.dofs + component] = nodes.values
        self._fixed = ~np.isnan(self._given)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        local = self._local
        local.array[:] = np.bincount(self._dofs.ravel(), values.ravel(), len(local.array))
        local.scatter_reverse(dolfinx.la.InsertMode.add)
        return local.array[: self._owned].copy()

    def vector(self, values: np.ndarray) -> np.ndarray:
        """Return the means of values on the owned cells, or else the Dirichlet data."""
        means = self._summed(values) / self._summed(np.ones(self._dofs.shape))
        return np.where(self._fixed[: self._owned], self._given[: self._owned], means)

    def bind(self, x: np.ndarray) -> None:
        """Make this the present iterate."""
        local = self._local
        local.array[: self._owned] = x
        local.scatter_forward()
        local.array[self._fixed] = self._given[self._fixed]
        nodes = local.array.reshape(-1, self.width)
        self.level = self.level.given({self.scheme.u: nodes.take(self._space.dofmap.list, axis=0)})

    def residual(self) -> np.ndarray:
        """Return that of the level's ``u``, with 0 at the Dirichlet nodes."""
        summed = self._summed(self.scheme.residual(self.level))
        return np.where(self._fixed[: self._owned], 0, summed)

    def linearised(self) -> tuple[System, np.ndarray]:
        """Return Newton's system, which the caller closes, and its diagonal."""
        scheme = self.scheme
        level = self.level
        tensors = level.assemble("jacobian", scheme.jacobian, (CELLS, BOUNDARY))
        scheme.require_finite(level, tensors)
        system = self._system(tensors)
        held = self._fixed[self._dofs]
        metric = Metric(level, scheme.model)
        continuous.set_operator(system, metric, level, self._element, tensors, held)
        return system, self._summed(np.einsum("cii->ci", tensors))
