"""Seeded problems with two goals each, and a trial of every interval on every level.

A sketch is moved, scaled, turned and sheared, and its solution gets a unit and an offset. The
truths come from NumPy and SciPy alone.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import goal_truth as truth
import numpy as np
import ufl
from formulas import Values, Writer, dot, exp
from goal_families import FAMILIES
from goal_sketch import Face, Sketch
from rough_truth import Polynomials

import dgapost

SLOTS = [
    (family, spaces[0] if space == "3" and turn else space)
    for turn in range(3)
    for family, spaces in FAMILIES.items()
    for space in spaces
]
"""A problem in 3D costs as much as ten others, so it is drawn only in every third turn."""
FORMS = 2 * len(SLOTS)
"""Seeds that differ by a multiple of this differ in numbers and goals, and share compiled code."""
LIMITS = {1: (2000, 5), 2: (1500, 3), 3: (300, 2)}
"""The most unknowns and levels in each dimension. One problem in six gets twice the levels."""
GIVEN = ("outflow, neumann", "point, dirichlet", "mean, dirichlet", "integral, dirichlet")
ROUND_OFF = 1e-10
"""The share of a goal's size, with no cancellation, by which an interval may miss.

The offset counts a hundredth.
"""


class Truth(NamedTuple):
    """A goal's value. ``spread`` is its size without the offset, which sets the tolerance."""

    kind: str
    value: float
    uncertainty: float
    spread: float


class Units:
    """The map x = origin + matrix X, and u = amplitude (U + offset)."""

    def __init__(self, s):
        dim, random = s.dim, s.random
        self.side = s.between(1e-6, 1e4) if random.random() < 0.5 else 1.0
        self.origin = self.side * random.choice([0, s.between(1, 300)]) * s.direction()
        self.origin[0] *= not s.revolved
        self.amplitude, self.conductivity = s.between(1e-3, 1e3), s.between(1e-3, 1e3)
        self.offset = 0 if s.floating else s.pick(0, 0, s.signed(1, 1e4))
        self.kind = "plain"
        if dim > 1 and not s.revolved:
            self.kind = s.pick("plain", "plain", "turned", "sheared" if s.shear else "turned")
        self.shape = np.eye(dim)
        if self.kind != "plain":
            self.shape = np.linalg.qr(random.normal(size=(dim, dim)))[0]
        if self.kind == "sheared":
            self.shape = self.shape @ (np.eye(dim) + s.signed(0.2, 1.2) * np.eye(dim, k=1))
        self.inverse = np.linalg.inv(self.shape)
        self.volume = self.side ** (dim + s.revolved)

    def physical(self, points):
        """Term by term, so that one point has one image however many are mapped."""
        return self.origin + self.side * dot(np.moveaxis(points, -1, 0)[..., None], self.shape.T)

    def local(self, points):
        return (points - self.origin) / self.side @ self.inverse.T

    def stretch(self, face):
        """Return a face's physical measure over its own, in units of the side."""
        return float(np.linalg.norm(self.inverse[face.axis])) if self.kind == "sheared" else 1

    def measure(self, part):
        return self.volume * (self.stretch(part) / self.side if isinstance(part, Face) else 1)

    @property
    def flow(self):
        return self.amplitude * self.conductivity * self.volume / self.side**2

    def coordinates(self):
        """Return the parameters that give X."""
        names = {"side": self.side} | {f"o{a}": float(o) for a, o in zip("xyz", self.origin)}
        for i, row in enumerate(self.inverse, 1):
            terms = [
                f"({a} - o{a})" if self.origin[j] else a for j, a in enumerate("xyz"[: len(row)])
            ]
            if self.kind == "plain":
                names[f"X{i}"] = f"{terms[i - 1]}/side"
                continue
            names |= {f"m{i}{j}": float(entry) / self.side for j, entry in enumerate(row)}
            names[f"X{i}"] = " + ".join(f"m{i}{j}*{term}" for j, term in enumerate(terms))
        return names

    def diffusion(self, k):
        dim, shape = len(self.shape), self.shape
        if not isinstance(k, list) and self.kind != "sheared":
            return self.conductivity * k
        if self.kind == "plain":
            return [[self.conductivity * entry for entry in row] for row in k]
        k = (
            k
            if isinstance(k, list)
            else [[k * int(i == j) for j in range(dim)] for i in range(dim)]
        )
        rows = [[0] * dim for _ in range(dim)]
        for i, j in itertools.combinations_with_replacement(range(dim), 2):
            entry = dot(shape[i].tolist(), [dot(shape[j].tolist(), row) for row in k])
            rows[i][j] = rows[j][i] = self.conductivity * entry
        return rows


def _condition(s, units, face, write):
    block, offset = face.blocks[0], units.offset
    u = block.u if face.plain is None else face.plain
    if face.kind == "dirichlet":
        return dgapost.Dirichlet(write(units.amplitude * (u + face.extra + offset)))
    if face.kind == "periodic":
        (other,) = (
            other
            for other in s.outer
            if (other.axis, other.outward) == (face.axis, -face.outward)
            and np.array_equal(*np.delete([other.low, face.low], face.axis, axis=1))
        )
        return dgapost.Periodic(other.name)
    unit = units.conductivity / units.side / units.stretch(face)
    if face.kind == "contact":
        return dgapost.Contact(write(unit * face.coefficient))
    flux = face.outward * s.flux(block.k, u)[face.axis]
    if face.kind == "neumann":
        return dgapost.Neumann(write(units.amplitude * unit * flux))
    coefficient = write(unit * face.coefficient)
    if face.kind == "robin":
        value = units.amplitude * unit * (flux + face.coefficient * (u + offset))
        return dgapost.Robin(coefficient=coefficient, value=write(value))
    ambient = units.amplitude * (u + offset + flux / face.coefficient)
    return dgapost.Convection(coefficient=coefficient, ambient=write(ambient))


def _problem(s, units, write):
    def by_block(coefficient, same):
        if all(same(block) == same(s.blocks[0]) for block in s.blocks):
            return write(coefficient(s.blocks[0]))
        return {block.name: write(coefficient(block)) for block in s.blocks}

    def source(block):
        rest = s.reaction * units.offset
        if not s.balanced:
            carried = dot(s.velocity, s.gradient(block.u)) if s.velocity else 0
            rest += s.load(block) + carried + s.reaction * block.u
        return rest if rest == 0 else units.flow / units.volume * rest

    rate, velocity = units.conductivity / units.side, None
    if s.velocity:
        velocity = (rate * units.shape @ np.array(s.velocity, float)).tolist()
    faces = (face for face in s.faces if face.kind not in ("cut", "axis"))
    faces = [face for face in faces if face.kind != "periodic" or face.outward < 0]
    return {
        "diffusion": by_block(lambda block: units.diffusion(block.k), lambda block: block.k),
        "velocity": velocity,
        "reaction": write(rate / units.side * s.reaction),
        "source": by_block(source, lambda block: s.balanced or (block.u, block.k)),
        "boundary": {face.name: _condition(s, units, face, write) for face in faces},
        "point_sources": [
            dgapost.PointSource(at=units.physical(at).tolist(), strength=units.flow * strength)
            for at, strength in s.sources
        ],
    }


def _mesh_arrays(s):
    """Return the points and the simplices of a grid that follows the blocks, and is shaken."""
    dim, random, lines, loose = s.dim, s.random, [], []
    joined = {face.axis for face in s.faces if face.kind == "periodic"}
    for ends in s.breaks:
        across = random.choice([[2, 3, 5, 8], [2, 3, 4, 6], [1, 2]][dim - 1])
        count = -(-across // (len(ends) - 1))
        steps = np.arange(count * (len(ends) - 1) + 1)
        lines.append(np.interp(steps / count, range(len(ends)), ends))
        loose.append((steps % count != 0) * np.diff(lines[-1]).min())
    points, reach = (np.stack(np.meshgrid(*a, indexing="ij"), axis=-1) for a in (lines, loose))
    for axis in joined:
        np.moveaxis(reach, axis, 0)[[0, -1]] = 0
    shaken = points + reach * random.choice([0, 0.2]) * random.uniform(-1, 1, points.shape)
    numbers, cells = np.arange(points[..., 0].size).reshape(points.shape[:-1]), []
    for start in np.ndindex(*(len(line) - 1 for line in lines)):
        middle = (points[start] + points[tuple(np.add(start, 1))]) / 2
        if not any(np.all((b.low < middle) & (middle < b.high)) for b in s.blocks):
            continue
        flipped = dim == 2 and random.random() < 0.5
        for order in itertools.permutations(range(dim)):
            path = np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)[list(order)].cumsum(0)])
            path[:, 0] = 1 - path[:, 0] if flipped else path[:, 0]
            cells.append(numbers[tuple((start + path).T)])
    used, cells = np.unique(cells, return_inverse=True)
    return shaken.reshape(-1, dim)[used], cells.reshape(-1, dim + 1)


def _domain(s, units, comm):
    points, cells = _mesh_arrays(s)
    kept = slice(None if comm.rank == 0 else 0)
    cell = ("interval", "triangle", "tetrahedron")[s.dim - 1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(s.dim,)))
    mesh = dolfinx.mesh.create_mesh(comm, cells[kept], element, units.physical(points)[kept])

    def tags(dim, parts):
        mesh.topology.create_connectivity(dim, s.dim)
        known = mesh.topology.index_map(dim)
        entities = np.arange(known.size_local + known.num_ghosts, dtype=np.int32)
        x = units.local(dolfinx.mesh.compute_midpoints(mesh, dim, entities)[:, : s.dim])
        values = np.zeros(len(x), np.int32)
        for tag, part in enumerate(parts, 1):
            values[((part.low - 1e-9 < x) & (x < part.high + 1e-9)).all(axis=1)] = tag
        return dolfinx.mesh.meshtags(mesh, dim, entities[values > 0], values[values > 0])

    return dgapost.from_dolfinx(
        mesh,
        tags(s.dim, s.blocks),
        tags(s.dim - 1, s.faces),
        regions={block.name: tag for tag, block in enumerate(s.blocks, 1)},
        boundaries={face.name: tag for tag, face in enumerate(s.faces, 1)},
        axisymmetric=s.revolved,
    )


class Goals:
    """Draws goals. Each method returns the arguments of a ``Goal`` and a ``Truth``, or None."""

    def __init__(self, s, units, write):
        self.s, self.units, self.write = s, units, write
        if s.averaged:
            s.poles = []
        sums = sum(self._integral(block, block.u) for block in s.blocks)
        self.volume = sum(truth.integral(s, block, 1)[0] for block in s.blocks)
        mean = sums[0] / self.volume
        self.shift = -mean if s.floating else units.offset
        self.unsure = sums[1] / self.volume * s.floating
        samples = [Values([s.inside(b, 0) for _ in range(30)])(b.u) for b in s.blocks]
        self.spread = max(float(np.ptp(samples)), 0.1 * s.averaged) or 1
        self.size = self.spread + abs(mean) + abs(self.shift) / 100
        self.conductance = max(
            float(Values(b.low)(b.k[0][0] if isinstance(b.k, list) else b.k)) for b in s.blocks
        )

    def _integral(self, part, formula):
        """A mean profile has kinks at the sources' heights."""
        s = self.s
        heights = {at[-1] for at, _ in s.sources if s.averaged or s.dim == 1}
        cuts = sorted({part.low[-1], part.high[-1]} | heights)
        cuts = [cut for cut in cuts if part.low[-1] <= cut <= part.high[-1]]
        if len(cuts) <= 2:
            return truth.integral(s, part, formula)
        boxes = (
            Face("", 0, 0, [], np.append(part.low[:-1], a), np.append(part.high[:-1], b))
            for a, b in itertools.pairwise(cuts)
        )
        return sum(truth.integral(s, box, formula) for box in boxes)

    def _place(self, faces):
        """Return a name, what it is, and its parts with the blocks that give u there."""
        s = self.s
        faces = [face for face in faces if not s.averaged or face.axis == s.dim - 1]
        kind = s.pick("domain", "region", *["face"] * 2 * bool(faces))
        if kind == "face":
            face = s.pick(*faces)
            return face.name, face.kind, [(face, block) for block in face.blocks]
        blocks = s.blocks if kind == "domain" else [s.pick(*s.blocks)]
        return "default" if kind == "domain" else blocks[0].name, "region", [(b, b) for b in blocks]

    def _value(self, kind, value, unsure=0):
        unsure += self.unsure + ROUND_OFF * (self.size + abs(value))
        return Truth(
            kind, *self.units.amplitude * np.array([value + self.shift, unsure, self.spread])
        )

    def _weighted(self, weight):
        name, kind, parts = self._place([face for face in self.s.faces if face.kind != "axis"])
        sums = sum(self._integral(part, weight * block.u) for part, block in parts)
        masses = sum(truth.integral(self.s, part, weight) for part, _ in parts)
        share = self.units.measure(parts[0][0]) / (1 if kind == "region" else len(parts))
        return name, kind, sums, masses, share

    def mean(self):
        name, kind, sums, masses, _ = self._weighted(1)
        return {"mean": name}, self._value(f"mean, {kind}", *sums[:2] / masses[0])

    def integral(self):
        s, y = self.s, self.s.x[-1]
        weight = s.pick(1, s.signed(0.1, 10), y - 0.3, exp(s.signed(0.3, 2) * y))
        weight = weight if s.averaged else s.pick(weight, s.polynomial(2), s.wave())
        name, kind, sums, masses, share = self._weighted(weight)
        unsure = sums[1] + abs(self.shift) * masses[1]
        unsure += (self.unsure + ROUND_OFF * self.size) * masses[2]
        numbers = [sums[0] + self.shift * masses[0], unsure, self.spread * masses[2]]
        found = Truth(f"integral, {kind}", *self.units.amplitude * share * np.array(numbers))
        return {"integral": name, "weight": self.write(weight)}, found

    def outflow(self):
        s = self.s
        faces = [f for f in s.faces if f.kind not in ("cut", "contact", "axis") and not f.infinite]
        faces = [f for f in faces if not s.averaged or f.axis == s.dim - 1]
        faces += [f for f in faces if f.kind == "dirichlet"] * 2
        if not faces:
            return None
        face = s.pick(*faces)
        value, unsure, size = truth.outflow(s, face)
        area, carried = truth.integral(s, face, 1)[0], 0
        if s.averaged and face.kind != "dirichlet":
            value, unsure, size = truth.integral(s, face, face.coefficient * face.blocks[0].u)
        if s.velocity and len(face.blocks) == 1:
            carried = face.outward * s.velocity[face.axis] * self.shift * area
        exchange = self.conductance + float(Values(face.high)(face.coefficient))
        unsure += ROUND_OFF * (size + abs(carried) / 100 + self.size * exchange * area)
        numbers = np.array([value + carried, unsure, max(size, self.spread * area)])
        kind = "strip" if len(face.blocks) == 2 else face.kind
        return {"outflow": face.name}, Truth(f"outflow, {kind}", *self.units.flow * numbers)

    def point(self):
        s = self.s
        block, face = s.pick(*s.blocks), s.pick(*s.faces)
        near = s.inside(face)
        near[face.axis] -= face.outward * s.between(1e-5, 0.05)
        vertex = np.where([s.chance(0.5) for _ in s.x], block.low, block.high)
        options = [s.inside(block), s.inside(block), s.inside(face), near, vertex]
        at = s.pick(*s.spots) if s.probe or (s.spots and s.chance(0.5)) else s.pick(*options)
        held = sorted({face.kind for face in s.faces if face.holds(at)})
        banned = s.jumps + [x for x, _ in s.sources if s.dim + s.revolved > 1]
        if "contact" in held or any(np.array_equal(at, x) for x in banned):
            return None
        block = next(b for b in s.blocks if np.all((b.low <= at) & (at <= b.high)))
        value = s.probe(at) if s.probe else float(Values(at)(block.u))
        kind = "corner" if sum(face.holds(at) for face in s.faces) > 1 else "".join(held)
        kind = kind or ("near a face" if at is near else "inside")
        return {"point": self.units.physical(at).tolist()}, self._value(f"point, {kind}", value)

    def extreme(self):
        s, sign = self.s, self.s.pick(-1, 1)
        name, kind, parts = self._place(s.faces)
        for (at, strength), (part, _) in itertools.product(s.sources, parts):
            inside = np.all((part.low <= at) & (at <= part.high))
            if inside and sign * strength > 0 and s.dim + s.revolved > 1:
                return None
        if kind != "region" and any(parts[0][0].holds(at) for at in s.jumps):
            return None
        value = sign * max(truth.largest(s, part, sign * block.u) for part, block in parts)
        found = self._value(f"extreme, {'region' if kind == 'region' else 'face'}", value)
        return {"maximum" if sign > 0 else "minimum": name}, found


@dataclass
class Case:
    """The arguments of ``dgapost.iterate``, and a ``Truth`` for each goal."""

    sketch: Sketch
    units: Units
    arguments: dict
    truths: dict
    noise: float

    @property
    def setting(self):
        s, method = self.sketch, self.arguments["method"]
        space = f"{s.dim}D{' revolved' * s.revolved}{' floating' * s.floating}"
        return f"{space} {method.name} {method.degree}, {self.units.kind}"

    def error(self, solution):
        """Return the least value that the error in the energy norm can have, by two rules."""
        units = self.units
        discrete = Polynomials(solution, units.origin, units.side, units.amplitude)

        def local(cells, points):
            value, *slopes = discrete(cells, points @ units.shape.T)
            return value - units.offset, *np.tensordot(units.shape.T, slopes, 1)

        corners = discrete.corners @ units.inverse.T
        low, high = (truth.energy(self.sketch, corners, local, discrete.degree + n) for n in (3, 5))
        least = high - 2 * abs(high - low) - self.noise
        return least * np.sqrt(units.flow * units.amplitude)


def family_of(seed):
    return SLOTS[seed % len(SLOTS)][0].__name__


def draw(seed, comm=MPI.COMM_SELF):
    """Return a ``Case`` with two goals. Its tolerances are 1e-4 to 0.3 of their spreads."""
    family, space = SLOTS[seed % len(SLOTS)]
    form, random = np.random.default_rng([2, seed % FORMS]), np.random.default_rng([3, seed])
    s = Sketch(int(space[0]), form, random, revolved=space.endswith("r"))
    family(s)
    if s.floating and s.velocity:
        s.reaction = s.between(0.1, 10)
    units, write = Units(s), Writer()
    problem, domain = _problem(s, units, write), _domain(s, units, comm)
    name = s.pick("sipg", "sipg", "nipg", "iipg", *["conforming"] * 2 * (not s.velocity))
    degree = s.pick(1, 2, 2, 3) if s.dim < 3 else s.pick(1, 2)

    s.form = random
    maker, goals, truths = Goals(s, units, write), {}, {}
    loose = s.between(10.0 ** -(degree + 1) if s.dim < 3 else 0.1, 0.3)
    while len(goals) < 2:
        found = getattr(maker, s.pick(*s.kinds))()
        # Those that the data give alone are less worth their place.
        given = found and found[1].kind in GIVEN and s.chance(0.6)
        if found and not given and found[1] not in truths.values():
            key = f"goal{len(goals)}"
            truths[key] = found[1]
            tolerance = float(loose * s.between(0.5, 2) * found[1].spread) or None
            if s.chance(0.2) and tolerance and abs(found[1].value) > 10 * tolerance:
                limit = {"relative_tolerance": float(tolerance / abs(found[1].value))}
            else:
                limit = {"tolerance": tolerance}
            goals[key] = dgapost.Goal(**found[0], **limit)
    dofs, levels = LIMITS[s.dim]
    if s.dim < 3 and s.chance(1 / 6):
        dofs, levels = 3 * dofs, 2 * levels
    arguments = {
        "problem": dgapost.Problem(**problem, parameters=units.coordinates() | write.parameters),
        "domain": domain,
        "method": dgapost.Method(name, degree),
        "goals": goals,
        "adapt": dgapost.Adapt(theta=0.8, max_dofs=dofs, max_levels=levels),
    }
    noise = 100 * ROUND_OFF * maker.size * np.sqrt(maker.conductance)
    return Case(s, units, arguments, truths, noise)


class Claim(NamedTuple):
    """An interval on one level.

    Attributes:
        used: The truth's least distance from the middle, over half the width. Over 1 it is missed.
        width: Over the goal's spread.
        decided: Whether the truth's uncertainty is too small to change the verdict.
    """

    guaranteed: bool
    used: float
    width: float
    decided: bool


@dataclass
class Outcome:
    """The claims on one goal, level by level, and whether the last met the tolerance."""

    kind: str
    claims: list = field(default_factory=list)
    met: bool = False
    notes: tuple = ()


@dataclass
class Record:
    """What a trial found. ``energy`` has (level, error / bound) for guaranteed bounds."""

    seed: int
    family: str
    setting: str = ""
    goals: dict = field(default_factory=dict)
    energy: list = field(default_factory=list)
    status: str = ""
    dofs: int = 0
    exception: str | None = None

    @property
    def false(self):
        """The false guarantees, as (name, level, ratio)."""
        found = [
            (name, level, claim.used)
            for name, outcome in self.goals.items()
            for level, claim in enumerate(outcome.claims)
            if claim.guaranteed and not claim.used <= 1
        ]
        return found + [("energy", *entry) for entry in self.energy if not entry[1] <= 1]

    @property
    def missed(self):
        """The estimated intervals that miss on the last level, as (name, ratio)."""
        last = {name: outcome.claims[-1] for name, outcome in self.goals.items() if outcome.claims}
        return [(name, c.used) for name, c in last.items() if not (c.guaranteed or c.used <= 1)]


def judge(interval, true):
    half = (interval.upper - interval.lower) / 2
    distance = abs(true.value - (interval.upper + interval.lower) / 2)
    least = distance - true.uncertainty
    used = 0 if least <= 0 else least / half if half > 0 else np.inf
    decided = used > 1 or distance + true.uncertainty <= half
    return Claim(
        interval.guaranteed, float(used), float(2 * half / (true.spread or 1)), bool(decided)
    )


def _run(case, record):
    s, goals = case.sketch, case.arguments["goals"]
    record.goals = {name: Outcome(true.kind) for name, true in case.truths.items()}
    for step in dgapost.iterate(**case.arguments):
        record.status, record.dofs = step.status, step.dofs
        for name, outcome in record.goals.items():
            interval, goal = step.goals[name], goals[name]
            outcome.claims.append(judge(interval, case.truths[name]))
            allowed = goal.tolerance or (goal.relative_tolerance or np.inf) * abs(interval.value)
            outcome.met = not interval.upper - interval.lower > allowed
            outcome.notes = interval.notes
        tried = step.level == 0 or step.status != "running"
        if tried and step.estimate.guaranteed and not s.sources:
            error = np.inf if s.jumps else case.error(step.solution)
            record.energy.append(
                (step.level, float(max(error, 0) / (step.estimate.total or 1e-300)))
            )


def trial(seed):
    """Run a problem, judge every interval, and return a ``Record``."""
    record = Record(seed, family_of(seed))
    try:
        case = draw(seed)
        record.setting = case.setting
        _run(case, record)
    except Exception as error:
        record.exception = f"{type(error).__name__}: {error}"
    return record
