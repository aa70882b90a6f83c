"""A problem on a grid of blocks, each with its own closed form, in the coordinates X."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from formulas import X, derivative, dot, exp, sin

SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]


@dataclass(eq=False)
class Block:
    """A box with the solution u and the diffusion k. ``load`` is -div(K grad u), if it is known."""

    name: str
    index: tuple
    low: np.ndarray
    high: np.ndarray
    u: Any = 0
    k: Any = 1
    load: Any = None


@dataclass(eq=False)
class Face:
    """A side of one block, or that between two.

    Attributes:
        outward: The sign of the first block's normal.
        kind: Its condition; "cut" for an interior face with none, and "axis".
        coefficient: That of a convection, or a contact's conductance.
        plain: Stands for u in the condition, less terms that add nothing to it.
        extra: Is added to the condition's value.
        infinite: No finite flow goes through it.
    """

    name: str
    axis: int
    outward: int
    blocks: list
    low: np.ndarray
    high: np.ndarray
    kind: str | None = None
    coefficient: Any = 0
    plain: Any = None
    extra: Any = 0
    infinite: bool = False

    @property
    def level(self):
        return self.low[self.axis]

    def holds(self, point):
        return bool(np.all((self.low <= point) & (point <= self.high)))


@dataclass
class Sketch:
    """``form`` draws the shape of the formulas and ``random`` the numbers in them.

    Attributes:
        poles: Points at which u or its gradient is singular.
        sources: Each point source's place and strength.
        jumps: Where the Dirichlet data jump.
        spots: Points that are worth asking for.
        averaged: u is only the mean over the planes across the last axis. Then ``probe`` may give
            the true value at a point.
        kinds: The goals to draw from.
        shear: Whether an affine map may turn K into a tensor.
    """

    dim: int
    form: np.random.Generator
    random: np.random.Generator
    revolved: bool = False
    breaks: list = field(default_factory=list)
    blocks: list = field(default_factory=list)
    faces: list = field(default_factory=list)
    velocity: list | None = None
    reaction: Any = 0
    balanced: bool = False
    poles: list = field(default_factory=list)
    sources: list = field(default_factory=list)
    jumps: list = field(default_factory=list)
    spots: list = field(default_factory=list)
    averaged: bool = False
    probe: Any = None
    kinds: tuple = ("outflow", "outflow", "mean", "integral", "point", "point", "extreme")
    shear: bool = True

    @property
    def x(self):
        return X[: self.dim]

    @property
    def outer(self):
        return [face for face in self.faces if len(face.blocks) == 1]

    @property
    def inner(self):
        return [face for face in self.faces if len(face.blocks) == 2]

    def pick(self, *options):
        return options[self.form.integers(len(options))]

    def chance(self, share):
        return self.form.random() < share

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def signed(self, low, high):
        return self.between(low, high) * float(self.random.choice([-1, 1]))

    def direction(self):
        vector = self.random.normal(size=self.dim)
        return vector / np.linalg.norm(vector)

    def ends(self, axis, pieces=1, hollow=False):
        """Return the breaks of an axis. A ``hollow`` body of revolution does not hold its axis."""
        lengths = self.random.uniform(0.4, 1, pieces)
        start = self.between(0.02, 2) if hollow and axis == 0 else 0
        return start + np.append(0, lengths.cumsum()) / lengths.sum() * self.between(0.7, 1.5)

    def grid(self, breaks, without=()):
        """Make the blocks, but for some indices, and their faces."""
        self.breaks, blocks = breaks, {}
        for index in itertools.product(*(range(len(ends) - 1) for ends in breaks)):
            if index not in without:
                box = np.array([ends[i : i + 2] for ends, i in zip(breaks, index)], float).T
                blocks[index] = Block("block" + "".join(map(str, index)), index, *box)
        self.blocks = list(blocks.values())
        for block, axis, step in itertools.product(self.blocks, range(self.dim), (-1, 1)):
            other = blocks.get(tuple(i + step * (a == axis) for a, i in enumerate(block.index)))
            if other and step < 0:
                continue
            low, high = block.low.copy(), block.high.copy()
            low[axis] = high[axis] = (block.high if step > 0 else block.low)[axis]
            name = SIDES[axis][step > 0] + block.name.removeprefix("block")
            face = Face(name, axis, step, [block, other] if other else [block], low, high)
            on_axis = self.revolved and axis == 0 and low[0] == 0
            face.kind = "cut" if other else "axis" if on_axis else None
            self.faces.append(face)

    def box(self, pieces=None):
        """Make a box with so many blocks along each axis; by default one or two blocks."""
        split = self.pick(None, *range(self.dim))
        pieces = pieces or [1 + (axis == split) for axis in range(self.dim)]
        hollow = self.revolved and self.chance(0.3)
        self.grid([self.ends(axis, count, hollow) for axis, count in enumerate(pieces)])

    def inside(self, part=None, margin=0.1):
        """Return a point of a block or a face."""
        part = part or self.pick(*self.blocks)
        return part.low + (part.high - part.low) * self.random.uniform(margin, 1 - margin, self.dim)

    def fill(self, u, k=1, load=None):
        for block in self.blocks:
            block.u, block.k, block.load = u, k, load

    def even(self):
        """Return coordinates of which a smooth function is smooth in space too."""
        return [X[0] ** 2, *self.x[1:]] if self.revolved and not self.breaks[0][0] else self.x

    def wave(self, low=1.5, high=6):
        vector = self.direction() * self.between(low, high / (2 if self.dim == 3 else 1))
        return sin(dot(vector, self.even()) + self.random.uniform(0, 6))

    def polynomial(self, degree):
        factors = (dot(self.direction(), self.even()) - self.random.random() for _ in range(degree))
        return np.prod(list(factors))

    def diffusion(self, kind):
        """Return a K of one kind: "one", "scalar" that varies, "tensor", or "varying" tensor."""
        if kind == "one":
            return 1
        if kind == "scalar" or self.dim == 1:
            linear = dot(self.direction() * self.between(0.3, 2), self.even())
            return self.pick(exp(linear), 1 + linear**2, 1 + 0.8 * self.wave())
        turn = np.linalg.qr(self.random.normal(size=(self.dim, self.dim)))[0]
        turn = np.eye(2) if self.revolved and not self.breaks[0][0] else turn
        matrix = turn * self.between(1.5, 20) ** np.linspace(-0.5, 0.5, self.dim) @ turn.T
        rows = ((matrix + matrix.T) / 2).tolist()
        for i, j in itertools.combinations(range(self.dim), 2):
            rows[i][j] = rows[j][i] = rows[i][j] or 0
        for i in range(self.dim) if kind == "varying" else ():
            rows[i][i] = rows[i][i] + self.between(0.3, 3) * self.even()[i - 1] ** 2
        return rows

    def lower_terms(self, still=()):
        """Sometimes add a reaction, or a constant velocity with no part along some axes."""
        terms = self.pick("", "", "", "c", "b", "bc")
        moving = [a not in still and not (self.revolved and a == 0) for a in range(self.dim)]
        if "b" in terms and any(moving):
            speeds = self.direction() * self.between(0.3, 10)
            self.velocity = [float(b) if free else 0 for b, free in zip(speeds, moving)]
        if "c" in terms:
            self.reaction = self.between(0.1, 30) * self.pick(1, 1, 1 + self.x[-1] ** 2)

    def join(self, axis):
        for face in self.outer:
            face.kind = "periodic" if face.axis == axis else face.kind

    def conditions(self, *options):
        """Give the outer faces that have none a condition. An inflow gets no Neumann data."""
        mixed = ["dirichlet", "neumann", "convection"]
        natural = ["neumann", "convection", "robin"]
        options = options or self.pick(["dirichlet"], mixed, mixed, mixed, natural, ["neumann"])
        for face in (face for face in self.outer if face.kind is None):
            face.kind = self.pick(*options)
            inflow = -face.outward * self.velocity[face.axis] if self.velocity else 0
            if face.kind == "neumann" and not isinstance(inflow, int):
                face.kind = "convection" if self.chance(0.7) or inflow > 0 else face.kind
            if face.kind in ("convection", "robin"):
                face.coefficient = max(inflow, 0) + self.between(0.03, 100)
                if self.chance(0.2) and self.dim > 1:
                    face.coefficient *= 1 + self.x[face.axis - 1] ** 2

    @property
    def floating(self):
        held = any(face.kind in ("dirichlet", "convection", "robin") for face in self.faces)
        return not held and isinstance(self.reaction, int)

    def gradient(self, u):
        return [derivative(u, axis) for axis in range(self.dim)]

    def flux(self, k, u):
        """Return K grad u."""
        slopes = self.gradient(u)
        return [dot(row, slopes) for row in k] if isinstance(k, list) else [k * g for g in slopes]

    def load(self, block):
        """Return -div(K grad u)."""
        if block.load is not None:
            return block.load
        flux = self.flux(block.k, block.u)
        curved = _over_radius(flux[0]) if self.revolved else 0
        return -(sum(derivative(part, axis) for axis, part in enumerate(flux)) + curved)


def _over_radius(formula):
    """Divide by X1, and cancel it where it is a factor of each term."""
    return _cancelled(formula) or formula / X[0] if formula != 0 else 0


def _cancelled(formula):
    name = getattr(formula, "name", None)
    if formula is X[0]:
        return 1
    if name in ("+", "-"):
        first, second = (0 if term == 0 else _cancelled(term) for term in formula.operands)
        if first is not None and second is not None:
            return first + second if name == "+" else first - second
    elif name == "*":
        for one, other in formula.operands, formula.operands[::-1]:
            if (rest := _cancelled(one)) is not None:
                return rest * other
    return None
