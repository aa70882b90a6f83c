"""Seeded problems on curved domains, and a trial of every claim on every level.

The boundary data agree with the closed form only on the true curves. The truths are integrals
over the true domain, by NumPy alone.
"""

import itertools
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import curved_meshes as meshes
import numpy as np
import scipy.stats
from formulas import Values, Writer, absolute, dot, exp, ln, sign, sin, sqrt, where
from goal_problems import Truth, judge
from goal_sketch import Sketch

import dgapost

ROUND_OFF = 1e-11
"""The share of a quantity's size, with no cancellation, by which a claim may miss."""
SAMPLES = (1024, 16384)
"""The points at which the error is sampled in each part and on each wall.

The few can miss an error that sits in thin cells, so the many decide if the few disagree.
"""


class Patch(NamedTuple):
    """The points (1 - s) inner(t) + s outer(t), for (s, t) in the unit box."""

    inner: Any
    outer: Any

    def __call__(self, at):
        s, t = at[:, :1], at[:, 1:]
        return (1 - s) * self.inner(t) + s * self.outer(t)

    def jacobian(self, at):
        return np.stack([self(at + 1e-30j * e).imag * 1e30 for e in np.eye(at.shape[1])], axis=2)


def spot(*point):
    return lambda t: np.array(point) + 0 * t[:, :1]


def line(start, end):
    return lambda t: (1 - t) * np.array(start) + t * np.array(end)


def polar(radius, start, end, centre=(0, 0), matrix=((1, 0), (0, 1))):
    """Return an arc of the curve r = radius(angle), after an affine map."""

    def arc(t):
        angle = start + (end - start) * t
        return radius(angle) * np.hstack([np.cos(angle), np.sin(angle)]) @ np.array(matrix) + centre

    return arc


def loop(radius=np.ones_like, half=False, **placement):
    """Return a closed curve as arcs; with ``half``, its part in x >= 0."""
    angles = np.linspace(-np.pi / 2, np.pi / 2 if half else 3 * np.pi / 2, 9)
    return [polar(radius, *ends, **placement) for ends in itertools.pairwise(angles)]


def oval(a, b, half=False, centre=(0, 0), angle=0):
    c, s = np.cos(angle), np.sin(angle)
    return loop(half=half, centre=centre, matrix=[[a * c, a * s], [-b * s, b * c]])


def fan(arcs, dim=2):
    return [Patch(spot(*[0] * dim), arc) for arc in arcs]


@dataclass(eq=False)
class Part:
    """A region with the solution u and the diffusion k. ``load`` is -div(K grad u), if known."""

    name: str
    patches: list
    u: Any
    k: Any = 1
    load: Any = None


class Side(NamedTuple):
    """The ends s = ``level`` of some patches of a part."""

    part: Part
    patches: list
    level: int


@dataclass(eq=False)
class Wall:
    """A boundary, or with two sides an interface.

    Attributes:
        level: A formula that is 0 on it, and grows outwards.
        trace: Equals u on it alone.
        flux: Equals K grad u . n on it alone.
        coefficient: That of a Robin condition, a convection or a contact.
    """

    name: str
    sides: list
    level: Any = None
    trace: Any = None
    flux: Any = None
    kind: str | None = None
    coefficient: Any = 0


@dataclass
class Plan(Sketch):
    """A problem whose patches lie in the coordinates y = (x - origin) / size.

    Attributes:
        words: The slot's description.
        derived: The package derives all data from ``exact``.
    """

    words: tuple = ()
    comm: Any = None
    size: float = 1
    origin: Any = None
    y: list = field(default_factory=list)
    domain: Any = None
    parts: list = field(default_factory=list)
    walls: list = field(default_factory=list)
    derived: bool = False

    def has(self, word):
        return word in self.words

    def place(self, moved=True, scaled=True):
        self.size = self.between(0.01, 100) if scaled else 1.0
        self.origin = self.size * self.between(0.1, 5) * self.direction() * moved
        self.origin[0] *= not self.revolved
        shifts = [float(o) or 0 for o in self.origin]
        inverse = 1 / self.size if scaled else 1
        self.y = [(x - shift) * inverse for x, shift in zip(self.x, shifts)]

    def follow(self, shape):
        self.domain = dgapost.with_curves(*shape)

    def count(self, *options):
        return int(self.random.choice(options))

    def layers(self, inner, sectors):
        """Return 1 or 2 layers for a ring, such that no straight edge cuts through its hole."""
        drawn = self.count(1, 2)
        return drawn if (1 + inner) / 2 * np.cos(2 * np.pi / sectors) > inner else 1

    def even(self):
        return [self.y[0] ** 2, self.y[1]] if self.revolved else self.y

    @property
    def square(self):
        return sum(y**2 for y in self.y)

    def linear(self, low, high):
        return dot((self.direction() * self.between(low, high)).tolist(), self.even())

    def smooth(self):
        return sin(self.linear(1, 3) + self.random.uniform(0, 6))

    def conductivity(self):
        if self.has("tensor"):
            return self.diffusion("tensor")
        return exp(self.linear(0.3, 1)) if self.has("varying") else self.between(0.1, 10)

    def body(self, patches, u, k, load=None):
        self.parts.append(Part("default", patches, u, k, load))
        return self.parts[0]

    def wall(self, name, part, end, level, patches=None, **data):
        self.walls.append(Wall(name, [Side(part, patches or part.patches, end)], level, **data))

    def bubble(self, arcs, level):
        """Make a body inside "rim", on which u is a constant. Without "wave" it is a torsion."""
        wall = 0 if self.has("zero") else self.signed(0.1, 10)
        factor = self.signed(0.1, 10) * (self.smooth() if self.has("wave") else 1)
        part = self.body(fan(arcs), factor * level + wall, self.conductivity())
        self.wall("rim", part, 1, level, trace=wall)

    @property
    def floating(self):
        held = any(wall.kind in ("dirichlet", "convection", "robin") for wall in self.walls)
        return not held and isinstance(self.reaction, int)


def ellipse(s):
    """An ellipse that is turned and shifted; with "round", a disc."""
    s.place()
    b, angle = 1.0 if s.has("round") else s.between(0.3, 0.95), s.random.uniform(0, np.pi)
    s.follow(meshes.ellipse(s.size, s.size * b, s.count(1, 2, 3), s.origin, angle, s.comm))
    c, t = float(np.cos(angle)), float(np.sin(angle))
    level = dot([c, t], s.y) ** 2 + dot([-t / b, c / b], s.y) ** 2 - 1
    s.bubble(oval(1, b, angle=angle), s.square - 1 if s.has("round") else level)


def annulus(s):
    """A pipe with a source, whose data are constants. "wave" adds a dipole."""
    s.place()
    a, k = s.between(0.2, 0.7), s.between(0.1, 10)
    sectors = s.count(8, 12, 16)
    counts = sectors, s.layers(a, sectors)
    s.follow(meshes.ring(s.size * a, s.size, (0, 0), *counts, s.origin, s.comm))
    c, d, e = s.signed(0.1, 10), s.signed(0.3, 3), s.signed(0.1, 1)
    dipole = s.linear(0.3, 2) if s.has("wave") else 0
    u = c + d * ln(s.square) + e * s.square + dipole * (1 - a**2 / s.square)
    patches = list(map(Patch, oval(a, a), oval(1, 1)))
    part = s.body(patches, u, k, -4 * e * k / s.size**2)
    for name, end, r in ("inner", 0, a), ("outer", 1, 1):
        outward = 2 * end - 1
        trace = float(c + d * np.log(r**2) + e * r**2) + dipole * (end and 1 - a**2)
        slope = 2 * d / r + 2 * e * r + dipole * ((1 + a**2 / r**2) / r)
        s.wall(name, part, end, None, trace=trace, flux=outward * k / s.size * slope)


def eccentric(s):
    """The capacitor between two circles, in bipolar coordinates."""
    s.place()
    a, k, toward = s.between(0.2, 0.5), s.between(0.1, 10), s.direction()
    d = (1 - a) * s.random.uniform(0.1, 0.6)
    counts = s.count(12, 16), s.count(1, 2)
    s.follow(meshes.ring(s.size * a, s.size, s.size * d * toward, *counts, s.origin, s.comm))

    def squared(distance):
        return sum((y - float(distance * e)) ** 2 for y, e in zip(s.y, toward))

    middle = (1 + d**2 - a**2) / (2 * d)
    far = middle + np.sqrt(middle**2 - 1)
    u = s.signed(0.3, 3) * ln(squared(1 / far) / squared(far)) + s.signed(0.1, 10)
    part = s.body(list(map(Patch, oval(a, a, centre=d * toward), oval(1, 1))), u, k, 0)
    for name, end, r, level in (
        ("inner", 0, d + a, a**2 - squared(d)),
        ("outer", 1, 1, s.square - 1),
    ):
        s.wall(name, part, end, level, trace=float(Values(s.origin + s.size * r * toward)(u)))


def inclusion(s):
    """A heated core in a shell of another material, in a uniform field."""
    s.place()
    a, n, half = s.between(0.3, 0.7), 2 + s.revolved, s.revolved
    rings = max(s.count(1, 2), 1 + (a > 0.5))
    counts = rings, s.layers(a, 6 * rings)
    s.follow(meshes.inclusion(s.size * a, s.size, *counts, s.origin, half, s.comm))
    k = s.between(0.1, 10)
    inner = k * s.between(1e-3, 1e3)
    h = k / s.size * s.between(0.3, 30) if s.has("contact") else 0
    resistance = 1 / (h * s.size) if h else 0
    along = s.signed(0.3, 2) * s.y[1] if half else s.linear(0.3, 2)
    # The field is along in the core and (b + c / r^n) along in the shell.
    jump = 1 + resistance * inner / a
    c = (jump - inner / k) / n * a**n
    b = jump - c / a**n
    scale = 1 / max(abs(b + c), 1)
    flow, rim = k * s.signed(0.3, 3), s.signed(0.1, 10)

    def potential(square, ln=ln, sqrt=sqrt):
        return rim + (flow / k * (1 / sqrt(square) - 1) if half else -flow / k / 2 * ln(square))

    density = flow / a ** (n - 1)
    bend = density / (2 * a * inner)
    top = float(potential(a**2, np.log, np.sqrt) + resistance * density + bend * a**2)
    power = s.square * (sqrt(s.square) if half else 1)
    inside = top - bend * s.square + scale * along
    outside = potential(s.square) + (scale * b + scale * c / power) * along
    periodic_pair = oval(a, a, half)
    core = Part("core", fan(periodic_pair), inside, inner, 2 * n * bend * inner / s.size**2)
    shell = Part("shell", list(map(Patch, periodic_pair, oval(1, 1, half))), outside, k, 0)
    s.parts = [core, shell]
    flux = (k * scale * (b - (n - 1) * c) * along - flow) * (1 / s.size)
    s.wall("rim", shell, 1, None, trace=rim + scale * (b + c) * along, flux=flux)
    sides = [Side(core, core.patches, 1), Side(shell, shell.patches, 0)]
    s.walls.append(Wall("seam", sides, kind="contact" if h else "cut", coefficient=h))


def spheroid(s):
    """A spheroid of revolution; with "round", a sphere."""
    s.place()
    b = 1.0 if s.has("round") else s.between(0.4, 2.5)
    s.follow(meshes.half_disc(s.size, s.size * b, s.count(1, 2, 3), s.origin[1], comm=s.comm))
    s.bubble(oval(1, b, half=True), s.y[0] ** 2 + b**-2 * s.y[1] ** 2 - 1)


def shell(s):
    """The capacitor between confocal spheroids; with "round", between spheres."""
    s.place()
    a, k, c, d = s.between(0.3, 0.7), s.between(0.1, 10), s.signed(0.1, 10), s.signed(0.3, 3)
    focus = 0 if s.has("round") else a * s.random.uniform(0.3, 0.8)
    axes = np.array([[np.sqrt(r**2 - focus**2), r] for r in (a, 1)])
    sectors = s.count(4, 6, 8)
    counts = sectors, s.layers(a, 2 * sectors)
    s.follow(meshes.half_ring(*s.size * axes, *counts, s.origin[1], comm=s.comm))
    u = c + d / sqrt(s.square)
    if focus:
        both = sum(sqrt(s.y[0] ** 2 + (s.y[1] - f) ** 2) for f in (focus, -focus))
        u = c + d * ln((both + 2 * focus) / (both - 2 * focus))
    part = s.body(list(map(Patch, *(oval(*pair, half=True) for pair in axes))), u, k, 0)
    for end, (name, (p, q)) in enumerate(zip(("inner", "outer"), axes.tolist())):
        level = (2 * end - 1) * (p**-2 * s.y[0] ** 2 + q**-2 * s.y[1] ** 2 - 1)
        flux = None if focus else (1 - 2 * end) * k * d / q**2 / s.size
        trace = float(Values(s.origin + s.size * np.array([p, 0]))(u))
        s.wall(name, part, end, level, trace=trace, flux=flux)


def fillets(s):
    """A square whose four fillets have one formula. With "zero", u is 0 all around."""
    s.place(moved=False)
    r = s.between(0.15, 0.7)
    c = 1 - r
    counts = s.count(1, 2, 3), s.count(1, 2), s.count(1, 2)
    s.follow(meshes.rounded_square(s.size, s.size * r, *counts, s.comm))
    arcs, flats = [], []
    for turn in range(4):
        corner, outward = c * (1 + 1j) * 1j**turn, r * 1j ** (turn + 1)
        p, q, *outer = (
            (z.real, z.imag) for z in (corner, 1j * corner, corner + outward, 1j * corner + outward)
        )
        arc = polar(lambda _: r, turn * np.pi / 2, (turn + 1) * np.pi / 2, p)
        arcs.append(Patch(spot(*p), arc))
        flats.append(Patch(line(p, q), line(*outer)))
    patches = [*arcs, *flats, Patch(line((-c, -c), (c, -c)), line((-c, c), (c, c)))]
    beyond = [where(absolute(y) < c, 0, absolute(y) - c) for y in s.y]
    zero = s.has("zero")
    u = s.signed(0.3, 3) * (dot(beyond, beyond) - r**2) if zero else s.smooth()
    part = s.body(patches, u, s.conductivity())
    flux = s.flux(part.k, u)
    level = sum((absolute(y) - c) ** 2 for y in s.y) - r**2
    normal = [(y - c * sign(y)) * (1 / r) for y in s.y]
    s.wall("fillets", part, 1, level, arcs, trace=0 if zero else None, flux=dot(flux, normal))
    normal = [where(absolute(y) < 1 - r / 2, 0, sign(y)) for y in s.y]
    s.wall("sides", part, 1, 0, flats, trace=0 if zero else u, flux=dot(flux, normal))


def _star(s, radius, formula):
    shape = meshes.star(lambda angle: s.size * radius(angle), formula, s.count(3, 4), s.comm)
    s.follow(shape)
    return loop(radius)


def quartic(s):
    """The curve x^4 + (y / b)^4 = 1, which is no conic."""
    s.place(moved=False)
    b = s.between(0.6, 1)

    def radius(angle):
        return (np.cos(angle) ** 4 + (np.sin(angle) / b) ** 4) ** -0.25

    arcs = _star(s, radius, f"(x/{s.size!r})^4 + (y/{s.size * b!r})^4 - 1")
    s.bubble(arcs, s.y[0] ** 4 + b**-4 * s.y[1] ** 4 - 1)


def flower(s):
    """The polar curve r = 1 + e cos(3 angle), which need not be convex."""
    s.place(moved=False)
    e = s.between(0.03, 0.2)
    formula = f"sqrt(x^2 + y^2)/{s.size!r} - 1 - {e!r}*cos(3*atan2(y, x))"
    arcs = _star(s, lambda angle: 1 + e * np.cos(3 * angle), formula)
    x, y = s.y
    level = s.square**2 - s.square * sqrt(s.square) - e * x * (x**2 - 3 * y**2)
    s.wall("rim", s.body(fan(arcs), s.smooth(), s.conductivity()), 1, level)


def _facet(corners, degree):
    """Return the polynomial through a facet's equally spaced nodes, once they have the radius 1."""
    powers = itertools.product(range(degree + 1), repeat=len(corners) - 1)
    powers = np.array([power for power in powers if sum(power) <= degree])
    nodes = corners[0] + powers / degree @ (corners[1:] - corners[0])
    nodes /= np.linalg.norm(nodes, axis=1, keepdims=True)

    def monomials(t):
        return (t[:, None] ** powers).prod(axis=2)

    def facet(t):
        t = t if t.shape[1] == 1 else np.column_stack([t[:, 0], (1 - t[:, 0]) * t[:, 1]])
        return monomials(t) @ coefficients

    coefficients = np.linalg.solve(monomials(powers / degree), nodes)
    return facet


def high_order(s):
    """A disc or a ball of curved cells, from a file or from DOLFINx. The mesh is the domain."""
    s.place(moved=False, scaled=False)
    degree, n = 3 if s.has("cubic") else 2, s.count(1, 2, 3) if s.dim == 2 else 1
    arguments = s.dim, degree, n, bool(s.count(0, 1)), s.comm
    if s.has("shaken"):
        s.domain = meshes.shaken_ball(s.between(0.01, 0.3), s.count(*range(99)), degree, s.comm)
    elif s.count(0, 1):
        with tempfile.TemporaryDirectory() as folder:
            path = meshes.write_gmsh(Path(s.comm.bcast(folder)) / "round.msh", *arguments)
            s.domain = dgapost.read_mesh(path, comm=s.comm)
    else:
        s.domain = meshes.with_rim(meshes.high_order(*arguments))
    points, _, facets = meshes.round_arrays(s.dim, n)
    patches = fan([_facet(corners, degree) for corners in points[facets]], s.dim)
    s.wall("rim", s.body(patches, s.smooth(), s.conductivity()), 1, None)
    s.derived = True


SLOTS = [
    (ellipse, "conforming 2 dirichlet zero"),
    (annulus, "sipg 1 dirichlet dirichlet"),
    (eccentric, "conforming 3 dirichlet dirichlet"),
    (inclusion, "sipg 2 dirichlet"),
    (spheroid, "conforming 2 dirichlet zero"),
    (shell, "sipg 2 dirichlet convection round"),
    (fillets, "conforming 2 neumann dirichlet"),
    (quartic, "sipg 2 dirichlet zero"),
    (high_order, "conforming 2 dirichlet"),
    (ellipse, "sipg 3 robin tensor velocity"),
    (annulus, "conforming 4 neumann convection wave"),
    (eccentric, "nipg 2 dirichlet dirichlet flux coarsen"),
    (inclusion, "conforming 2 convection contact"),
    (spheroid, "iipg 1 convection round reaction flux"),
    (shell, "conforming 3 dirichlet dirichlet"),
    (fillets, "sipg 1 dirichlet dirichlet zero"),
    (flower, "conforming 2 dirichlet"),
    (high_order, "sipg 3 robin cubic velocity"),
    (ellipse, "conforming 1 neumann wave"),
    (annulus, "iipg 2 dirichlet robin wave swirl"),
    (eccentric, "sipg 1 neumann dirichlet energy"),
    (inclusion, "sipg 1 dirichlet contact revolved"),
    (spheroid, "sipg 3 dirichlet wave velocity"),
    (ellipse, "sipg 4 dirichlet zero wave tensor energy coarsen"),
    (fillets, "nipg 3 dirichlet convection reaction"),
    (quartic, "conforming 3 convection reaction"),
    (high_order, "conforming 1 dirichlet ball"),
    (ellipse, "nipg 2 dirichlet round varying velocity reaction flux energy"),
    (annulus, "sipg 2 neumann neumann wave"),
    (inclusion, "conforming 3 neumann revolved coarsen"),
    (shell, "nipg 1 robin neumann"),
    (flower, "iipg 1 neumann reaction tensor"),
    (high_order, "nipg 1 neumann reaction flux energy"),
    (ellipse, "conforming 4 dirichlet zero round"),
]
"""A family, and the method, its degree, the condition of each wall, and options.

Seeds of one slot differ in numbers, meshes and goals, and share most of their compiled code. With
"energy" there are no goals.
"""

SHAKEN = [
    (high_order, "conforming 2 robin ball shaken"),
    (high_order, "sipg 1 robin ball shaken tensor velocity"),
    (high_order, "conforming 2 robin ball shaken varying"),
    (high_order, "nipg 1 neumann ball shaken tensor reaction flux"),
    (high_order, "conforming 1 dirichlet ball shaken cubic"),
]
"""The slots of the seeds from ``FIRST_SHAKEN`` on: balls with cells that nearly fold."""
FIRST_SHAKEN = 1000

FAMILIES = list(dict.fromkeys(family.__name__ for family, _ in SLOTS))


def _lower_terms(s):
    least = min(np.min(np.diag(np.atleast_2d(p.k))) for p in s.parts) if not s.has("varying") else 1
    speed = float(least) * s.between(0.3, 10) / s.size
    if s.has("velocity"):
        s.velocity = [0, speed] if s.revolved else (speed * s.direction()).tolist()
    if s.has("swirl"):
        s.velocity = [-speed * s.y[1], speed * s.y[0]]
    if s.has("reaction"):
        s.reaction = float(least) * s.between(0.1, 30) / s.size**2
    kinds = [word for word in s.words if word in ("dirichlet", "neumann", "robin", "convection")]
    for wall, kind in zip((wall for wall in s.walls if wall.kind is None), kinds, strict=True):
        wall.kind = kind
        if kind in ("robin", "convection"):
            inflow = speed if s.has("velocity") else 0
            wall.coefficient = float(inflow + least * s.between(0.1, 30) / s.size)


def _condition(s, wall, write):
    part, h = wall.sides[0].part, wall.coefficient
    if wall.kind == "contact":
        return dgapost.Contact(h)
    if s.derived:
        plain = {"dirichlet": dgapost.Dirichlet, "neumann": dgapost.Neumann}.get(wall.kind)
        return plain("exact") if plain else dgapost.Robin(coefficient=h, value="exact")
    trace, flux = wall.trace, wall.flux
    if trace is None:
        trace = part.u + s.signed(0.3, 3) * wall.level
    if wall.kind == "dirichlet":
        return dgapost.Dirichlet(write(trace))
    if flux is None:
        normal = s.gradient(wall.level)
        flux = dot(s.flux(part.k, part.u), normal) / sqrt(sum(n**2 for n in normal))
    if wall.kind == "neumann":
        return dgapost.Neumann(write(flux))
    if wall.kind == "robin":
        return dgapost.Robin(coefficient=h, value=write(flux + h * trace))
    return dgapost.Convection(coefficient=h, ambient=write(trace + flux / h))


def _problem(s, write):
    def by_part(coefficient):
        table = {part.name: write(coefficient(part)) for part in s.parts}
        return table.get("default", table)

    def source(part):
        carried = dot(s.velocity, s.gradient(part.u)) if s.velocity else 0
        return s.load(part) + carried + s.reaction * part.u

    return {
        "diffusion": by_part(lambda part: part.k),
        "velocity": write(s.velocity),
        "reaction": s.reaction,
        "source": None if s.derived else by_part(source),
        "exact": by_part(lambda part: part.u),
        "boundary": {w.name: _condition(s, w, write) for w in s.walls if w.kind != "cut"},
    }


def _gauss(dim, order):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    picks = np.array(list(itertools.product(range(order), repeat=dim)))
    return (nodes[picks] + 1) / 2, weights[picks].prod(axis=1) / 2**dim


def _mapped(s, patches, nodes, level=None):
    """Return the images of nodes in all patches, the measure there, and a side's normals."""
    if level is not None:
        nodes = np.column_stack([np.full(len(nodes), level), nodes])
    points = s.origin + s.size * np.vstack([patch(nodes) for patch in patches])
    jacobians = s.size * np.vstack([patch.jacobian(nodes) for patch in patches])
    measure = np.abs(np.linalg.det(jacobians)) * (2 * np.pi * points[:, 0] if s.revolved else 1)
    if level is None:
        return points, measure, None
    normals = np.linalg.inv(jacobians)[:, 0] * np.sign(level - 0.5)
    lengths = np.linalg.norm(normals, axis=1)
    return points, measure * lengths, (normals / lengths[:, None]).T


def integral(s, place, density):
    """Return an integral over a part or a side, its uncertainty, and that of the absolute value.

    ``density`` is a formula, or a list of them whose normal part is meant.
    """
    level, sums = getattr(place, "level", None), []
    for order in (24, 32) if s.dim == 2 else (8, 10):
        nodes, weights = _gauss(s.dim - (level is not None), order)
        points, measure, normals = _mapped(s, place.patches, nodes, level)
        at, weights = Values(points), measure * np.tile(weights, len(place.patches))
        values = dot(map(at, density), normals) if isinstance(density, list) else at(density)
        sums.append(values @ weights)
    return np.array([sums[1], abs(sums[1] - sums[0]), np.abs(values) @ weights])


class Goals:
    """Draws goals. Each method returns the arguments of a ``Goal`` and a ``Truth``."""

    def __init__(self, s, write):
        self.s, self.write = s, write
        values = [Values(self.inside(part, 50))(part.u) for part in s.parts]
        self.spread, self.height = float(np.ptp(values)), float(np.abs(values).max())

    def inside(self, part, count=1):
        """Half the points lie close to a wall, where some are outside the straight mesh."""
        s = self.s
        nodes = s.random.uniform(0.05, 0.95, (count, s.dim))
        if count == 1 and s.chance(0.5):
            nodes[:, 0] = 1 - s.between(0.003, 0.05)
        return _mapped(s, [s.pick(*part.patches)], nodes)[0]

    def _truth(self, kind, sums, measure):
        unsure = sums[1] + ROUND_OFF * (sums[2] + self.height * measure)
        return Truth(kind, float(sums[0]), float(unsure), float(self.spread * measure))

    def _weighted(self, weight, walls):
        s = self.s
        if walls and s.chance(0.4):
            wall = s.pick(*walls)
            name, kind, places = wall.name, wall.kind, [(side, side.part) for side in wall.sides]
            weight = weight * (1 / len(places))
        else:
            parts = s.pick(s.parts, *([part] for part in s.parts))
            name, kind = parts[0].name if len(parts) == 1 else "default", "region"
            places = [(part, part) for part in parts]
        sums = sum(integral(s, place, weight * part.u) for place, part in places)
        return name, kind, sums, sum(integral(s, place, weight)[2] for place, _ in places)

    def mean(self):
        """That of constant Dirichlet data would try nothing."""
        walls = [w for w in self.s.walls if w.kind != "dirichlet" or not np.isscalar(w.trace)]
        name, kind, sums, measure = self._weighted(1, walls)
        return {"mean": name}, self._truth(f"mean, {kind}", sums / measure, 1)

    def integral(self):
        weight = self.s.pick(1, 1, self.s.y[1] + self.s.signed(0.1, 1))
        name, kind, sums, measure = self._weighted(weight, self.s.walls)
        found = self._truth(f"integral, {kind}", sums, measure)
        return {"integral": name, "weight": self.write(weight)}, found

    def outflow(self):
        s = self.s
        wall = s.pick(*(wall for wall in s.walls if len(wall.sides) == 1))
        (side,) = wall.sides
        flux, u = s.flux(side.part.k, side.part.u), side.part.u
        sums = integral(s, side, [b * u - q for b, q in zip(s.velocity or [0] * s.dim, flux)])
        k = side.part.k[0][0] if isinstance(side.part.k, list) else side.part.k
        measure = integral(s, side, k * (1 / s.size) + wall.coefficient)[0]
        return {"outflow": wall.name}, self._truth(f"outflow, {wall.kind}", sums, measure)

    def point(self):
        part = self.s.pick(*self.s.parts)
        (at,) = self.inside(part)
        value = float(Values(at)(part.u))
        return {"point": at.tolist()}, self._truth("point", [value, 0, abs(value)], 1)


def sampled_error(s, evaluate, samples):
    """Return the square of the energy error and its standard deviation, from values at points.

    Of the differences to either side the lesser is taken, as the other may cross a jump.
    """
    step, sums = 1e-6 * s.size, []

    def nodes(dim, patches):
        count = 2 ** int(np.log2(samples / len(patches)))
        return 1e-4 + (1 - 2e-4) * scipy.stats.qmc.Sobol(dim, seed=1).random(count)

    def error(part, points):
        found = np.ravel(evaluate(points.reshape(-1, s.dim))).reshape(points.shape[:-1])
        if np.isnan(found).any():
            raise ValueError(f"no value at {points[np.isnan(found)][0]}, inside the true domain")
        return Values(points)(part.u) - found

    def add(patches, values):
        sums.append([len(patches) * values.mean(), len(patches) ** 2 * values.var() / len(values)])

    for part in s.parts:
        points, measure, _ = _mapped(s, part.patches, nodes(s.dim, part.patches))
        shifts = step * np.vstack([np.zeros(s.dim), np.eye(s.dim), -np.eye(s.dim)])
        errors, at = error(part, points + shifts[:, None]), Values(points)
        ahead, behind = errors[1 : s.dim + 1] - errors[0], errors[0] - errors[s.dim + 1 :]
        slopes = np.where(np.abs(ahead) < np.abs(behind), ahead, behind) / step
        tensor = isinstance(part.k, list)
        flux = np.array(part.k) @ slopes if tensor else at(part.k) * slopes
        add(part.patches, measure * (dot(flux, slopes) + s.reaction * errors[0] ** 2))
    for wall in (wall for wall in s.walls if wall.coefficient):
        errors = []
        for part, patches, level in wall.sides:
            points, measure, normals = _mapped(
                s, patches, nodes(s.dim - 1, patches), abs(level - 1e-6)
            )
            errors.append(error(part, points))
        flow = dot(map(Values(points), s.velocity), normals) / 2 if s.velocity else 0
        add(patches, measure * (wall.coefficient + flow) * np.subtract.reduce(errors) ** 2)
    square, variance = np.sum(sums, axis=0)
    return square, np.sqrt(variance)


class Case(NamedTuple):
    """The arguments of ``dgapost.iterate``, a ``Truth`` for each goal, and the size of u's norm."""

    plan: Plan
    arguments: dict
    truths: dict
    energy: float


def slot_of(seed):
    slots = SLOTS if seed < FIRST_SHAKEN else SHAKEN
    return slots[seed % len(slots)]


def family_of(seed):
    return slot_of(seed)[0].__name__


def draw(seed, comm=MPI.COMM_SELF):
    """Return the ``Case`` of a seed."""
    family, text = slot_of(seed)
    words, random = tuple(text.split()), np.random.default_rng([15, seed])
    revolved = family in (spheroid, shell) or "revolved" in words
    s = Plan(2 + ("ball" in words), random, random, revolved, words=words, comm=comm)
    family(s)
    _lower_terms(s)
    if s.floating:
        total = sum(integral(s, part, part.u)[0] for part in s.parts)
        volume = sum(integral(s, part, 1)[0] for part in s.parts)
        for part in s.parts:
            part.u = part.u - float(total / volume)
    write = Writer()
    problem, maker, goals, truths = _problem(s, write), Goals(s, write), {}, {}
    kinds = random.choice(["integral", "mean", "outflow", "point"], 2, replace=False)
    for kind in [] if s.has("energy") else map(str, kinds):
        stated, truths[kind] = getattr(maker, kind)()
        goals[kind] = dgapost.Goal(**stated)
    names = {f"X{axis + 1}": name for axis, name in enumerate("xyz"[: s.dim])}
    limits = {"max_dofs": 2000, "max_levels": 2 if s.dim == 3 else s.count(3, 3, 5)}
    if s.has("coarsen"):
        limits |= {"coarsen": 0.3, "max_levels": 5}
    arguments = {
        "problem": dgapost.Problem(**problem, parameters=names | write.parameters),
        "domain": s.domain,
        "method": dgapost.Method(words[0], int(words[1])),
        "estimator": dgapost.Estimator("flux" if s.has("flux") else "sharp"),
        "adapt": dgapost.Adapt(theta=0.7, **limits),
        "goals": goals or None,
    }
    stiffness = sum(integral(s, p, p.k[0][0] if s.has("tensor") else p.k)[0] for p in s.parts)
    return Case(s, arguments, truths, maker.height * np.sqrt(stiffness) / s.size)


@dataclass
class Record:
    """What a trial found.

    Attributes:
        claims: (level, name, guaranteed, ratio), where a ratio over 1 is a miss.
        unguaranteed: (level, name, notes).
    """

    seed: int
    family: str
    setting: str
    levels: int = 0
    claims: list = field(default_factory=list)
    unguaranteed: list = field(default_factory=list)
    exception: str | None = None

    @property
    def false(self):
        """The false guarantees, as (level, name, ratio)."""
        return [(at, name, x) for at, name, proven, x in self.claims if proven and not x <= 1]

    @property
    def missed(self):
        """The same for what is only estimated, on the last level."""
        last = (claim for claim in self.claims if claim[0] == self.levels - 1)
        return [(at, name, x) for at, name, proven, x in last if not (proven or x <= 1)]

    @property
    def ends_guaranteed(self):
        return all(entry[:2] != (self.levels - 1, "estimate") for entry in self.unguaranteed)


def _ratio(less, more):
    return 0.0 if less <= 0 else float(less / more) if more > 0 else np.inf


def _energy_claims(case, step):
    """Yield the names and the ratios of the claims on the energy error.

    The step's own ``error`` is accurate, but not independent. So on the first and the last level
    the error is also sampled, which checks it and the bounds to some percent.
    """
    found, noise = step.estimate, ROUND_OFF * case.energy
    lower = found.lower_bound or 0
    yield "estimate", found.guaranteed, _ratio(step.error - noise, found.total)
    yield "lower bound", True, _ratio(lower - noise, step.error)
    if step.level == 0 or step.status != "running":
        noise = 1e-8 * case.energy
        for samples in SAMPLES:
            square, deviation = sampled_error(case.plan, step.evaluate, samples)
            least = np.sqrt(max(square - 4 * deviation, 0)) - noise
            most = np.sqrt(square + 6 * deviation) + noise
            if least <= step.error <= most:
                break
        yield "estimate, sampled", found.guaranteed, _ratio(least, found.total)
        yield "lower bound, sampled", True, _ratio(lower, most)
        yield "error, sampled", True, max(_ratio(least, step.error), _ratio(step.error, most))


def _run(case, record):
    for step in dgapost.iterate(**case.arguments):
        record.levels += 1
        claims = {name: judge(step.goals[name], true) for name, true in case.truths.items()}
        for name, claim in claims.items():
            kind = case.truths[name].kind
            record.claims.append((step.level, kind, claim.guaranteed, claim.used))
            if not claim.guaranteed:
                record.unguaranteed.append((step.level, kind, tuple(step.goals[name].notes)))
        if not step.estimate.guaranteed:
            record.unguaranteed.append((step.level, "estimate", tuple(step.estimate.notes)))
        for claim in _energy_claims(case, step):
            record.claims.append((step.level, *claim))


def trial(seed):
    """Run a problem, judge every level, and return a ``Record``."""
    record = Record(seed, family_of(seed), slot_of(seed)[1])
    try:
        case = draw(seed)
        _run(case, record)
    except Exception as error:
        record.exception = f"{type(error).__name__}: {error}"
    return record
