"""Seeded problems whose data the first mesh does not resolve, and a trial of every guarantee.

A problem is written on the unit box, then moved and scaled. Its truths come from NumPy alone.
"""

import time
from dataclasses import dataclass, field
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import rough_truth as truth
from auto_degree import with_auto
from rough_families import FAMILIES
from rough_sketch import Sketch

import dgapost

SLOTS = [(family, dim) for family, dims in FAMILIES.items() for dim in dims]
FORMS = 8 * len(SLOTS)
"""Seeds that differ by a multiple of this differ in numbers only, and share compiled code."""
LIMITS = {"max_dofs": 100_000, "max_levels": 300}
BROKEN_LIMITS = {"max_dofs": 5_000, "max_levels": 30}
ROUND_OFF = 1e-9
"""The share of the solution's norm, or of the goal, by which a claim may miss."""


class Condition(NamedTuple):
    kind: str
    value: str
    coefficient: str = "0"


@dataclass
class Case:
    """The arguments of ``dgapost.iterate``, and the truths. u(x) = amplitude * sketch.u(X)."""

    family: str
    sketch: Sketch
    conditions: dict
    arguments: dict
    origin: np.ndarray
    side: float
    amplitude: float
    energy_scale: float
    norm: float
    goal: float | None
    goal_uncertainty: float | None

    def _values(self, points):
        return truth.Values(self.sketch, (np.asarray(points) - self.origin) / self.side)

    def value(self, points):
        return self.amplitude * self._values(points)(self.sketch.u)

    def gradient(self, points):
        at = self._values(points)
        parts = np.broadcast_arrays(at["X1"], *at.gradient())[1:]
        return self.amplitude / self.side * np.stack(parts, axis=-1)

    def error(self, solution, effort=0):
        """Return the ends of a range that holds |||u - solution|||. More effort narrows it."""
        discrete = truth.Polynomials(solution, self.origin, self.side, self.amplitude)
        ends = self.energy_scale * truth.energy(self.sketch, self.conditions, discrete, effort)
        return ends + ROUND_OFF * self.norm * np.array([-1, 1])

    def defect(self):
        return truth.defect(self.sketch, self.conditions)


@dataclass
class Record:
    """What a trial found. A false claim is (level, name, ratio), where a ratio over 1 is false.

    The ratios are error / bound, lower bound / error, and the goal's miss / half the width.
    ``undecided`` counts the claims that lie within the uncertainty of the truth.
    """

    seed: int
    family: str
    setting: str = ""
    broken: str | None = None
    levels: int = 0
    guaranteed_levels: int = 0
    false: list = field(default_factory=list)
    undecided: int = 0
    converged: bool = False
    status: str = ""
    dofs: int = 0
    seconds: float = 0
    measuring_seconds: float = 0
    notes: tuple = ()
    exception: str | None = None


def family_of(seed):
    return SLOTS[seed % len(SLOTS)][0].__name__


def _add_lower_terms(s):
    """Sometimes add a constant velocity or reaction, where the family leaves that open."""
    if s.reaction or s.velocity or s.bottom:
        return
    terms = s.pick("", "", "", "c", "b", "bc")
    if "b" in terms:
        speed = s.between(0.3, 10)
        s.convect(s.vector("b", speed * s.direction()), speed)
    if "c" in terms:
        s.let(c=s.between(0.1, 30))
        s.react("c")


def _kinds(s):
    """Choose a condition for each side. An inflow needs a Robin coefficient."""
    natural = ["robin"] if s.velocity else ["neumann", "robin"]
    mixed = [] if s.all_dirichlet else [["dirichlet", *natural], natural]
    options = s.pick(["dirichlet"], *mixed)
    kinds = {side: s.pick(*options) for side in list(truth.SIDES)[: 2 * s.dim]}
    if s.bottom:
        kinds["bottom"] = s.bottom[0]
    if set(kinds.values()) == {"neumann"} or (options == natural and s.pick(True, False)):
        kinds["left"] = "dirichlet"
    return kinds


def _lift(s, weight, side):
    """Add the constant to u that makes its weighted mean 1 to 3 times its standard deviation."""
    mean, square = (truth.integral(s, f"({s.u})^{power}")[0] for power in (1, 2))
    mass, moment = (truth.integral(s, f"({weight})*({u})", side)[0] for u in (1, s.u))
    s.let(lift=s.random.uniform(1, 3) * np.sqrt(square - mean**2) - moment / mass)
    s.u += " + lift"
    if s.reaction:
        s.source += f" + ({s.reaction})*lift"
    if s.bottom and s.bottom[0] == "dirichlet" and s.bottom[1]:
        s.bottom = "dirichlet", s.bottom[1] + " + lift"


def _condition(s, side, kind):
    own = s.bottom[1] if s.bottom and side == "bottom" else None
    if kind == "dirichlet":
        return Condition(kind, own or s.u)
    axis, level = truth.SIDES[side]
    if isinstance(s.diffusion, str):
        flux = f"({s.diffusion})*({s.gradient[axis]})"
    else:
        flux = " + ".join(f"({k})*({g})" for k, g in zip(s.diffusion[axis], s.gradient))
    flux = flux if level else f"-({flux})"
    if kind == "neumann":
        return Condition(kind, own or flux)
    s.names[name := f"alpha_{side}"] = s.speed + s.between(0.1, 10)
    return Condition(kind, f"{flux} + ({own or name})*({s.u})", own or name)


def _problem(s, conditions, origin, side, amplitude, conductivity):
    """State the sketch in the coordinates x = origin + side * X."""

    def times(factor, formula):
        if isinstance(formula, list):
            return [times(factor, entry) for entry in formula]
        return {"0": 0, "1": factor, None: None}.get(formula, f"{factor}*({formula})")

    def stated(kind, value, coefficient):
        if kind == "dirichlet":
            return dgapost.Dirichlet(times("u_unit", value))
        if kind == "neumann":
            return dgapost.Neumann(times("g_unit", value))
        return dgapost.Robin(coefficient=times("b_unit", coefficient), value=times("g_unit", value))

    parameters = {"side": side, "u_unit": amplitude, "k_unit": conductivity}
    parameters |= {"b_unit": conductivity / side, "g_unit": amplitude * conductivity / side}
    parameters |= {"c_unit": conductivity / side**2, "f_unit": amplitude * conductivity / side**2}
    for i, axis, start in zip(s.axes, "xyz", origin):
        parameters |= {f"origin{i}": float(start), f"X{i}": f"({axis} - origin{i})/side"}
    return dgapost.Problem(
        diffusion=times("k_unit", s.diffusion),
        velocity=times("b_unit", s.velocity),
        reaction=times("c_unit", s.reaction or "0"),
        source=times("f_unit", s.source),
        boundary={name: stated(*condition) for name, condition in conditions.items()},
        parameters=parameters | s.names,
    )


def _domain(random, dim, origin, side):
    n = int(random.choice([[2, 3, 5, 10], [2, 3, 4, 8], [2]][dim - 1]))
    name = ("unit_interval", "unit_square", "unit_cube")[dim - 1]
    first = dgapost.shape(name, n, comm=MPI.COMM_SELF)
    tags, x = first.facet_tags(), first.mesh.geometry.x[:, :dim]
    x += ((x > 0) & (x < 1)) * random.choice([0, 0.15]) * random.uniform(-1, 1, x.shape) / n
    x[:] = origin + side * x
    return dgapost.from_dolfinx(first.mesh, None, tags, boundaries=first.boundaries)


def draw(seed):
    """Return a ``Case``.

    Its tolerance is 10% of the solution's energy norm, 20% in 3D, or 2% of its goal.
    """
    family, dim = SLOTS[seed % len(SLOTS)]
    random = np.random.default_rng([0, seed])
    s = Sketch(dim, np.random.default_rng([1, seed % FORMS]), random)
    family(s)
    _add_lower_terms(s)
    kinds = _kinds(s)
    name = s.pick("sipg", "sipg", "nipg", "iipg", *["conforming"] * 2 * (not s.velocity))
    method = dgapost.Method(name, s.pick(1, 2, 3) if dim < 3 else s.pick(1, 2, 2, 3))
    estimator = "sharp" if name == "conforming" else s.pick("sharp", "flux")

    side = s.between(1e-9, 1e6) if random.random() < 0.6 else 1.0
    origin = side * random.choice([0, s.between(1, 1e3)]) * random.uniform(-1, 1, dim)
    amplitude, conductivity = s.between(1e-3, 1e3), s.between(1e-3, 1e3)

    goal = value = uncertainty = None
    if s.weight or (not s.broken and s.pick(True, False, False)):
        weight = s.weight or s.pick("1", "1 + X1", "exp(-X1)")
        natural = [key for key, kind in kinds.items() if kind != "dirichlet"]
        where = s.pick(*natural) if natural and not s.weight and s.pick(True, False) else None
        goal = dgapost.Goal(weight=weight, boundary=where)
        _lift(s, weight, where)
        scale = amplitude * side ** (dim - bool(where))
        value, uncertainty = scale * truth.integral(s, f"({weight})*({s.u})", where)
        uncertainty += ROUND_OFF * value

    conditions = {key: _condition(s, key, kind) for key, kind in kinds.items()}
    scale = amplitude * np.sqrt(conductivity * side ** (dim - 2))
    norm = scale * truth.energy(s, conditions).mean()
    tolerance = 0.02 * value if goal else (0.2 if dim == 3 else 0.1) * norm
    limits = BROKEN_LIMITS if s.broken else LIMITS
    arguments = {
        "problem": _problem(s, conditions, origin, side, amplitude, conductivity),
        "domain": _domain(random, dim, origin, side),
        "method": method,
        "estimator": estimator,
        "goal": goal,
        "adapt": dgapost.Adapt(tolerance=float(tolerance), **limits),
    }
    scales = origin, side, amplitude, scale
    return Case(family.__name__, s, conditions, arguments, *scales, norm, value, uncertainty)


def _ratios(case, step):
    """Return, for each guaranteed claim, the least and the greatest share of it that is used up."""
    estimate, goal, ratios = step.estimate, step.goal, {}
    if case.sketch.broken:
        return {"hypothesis": (np.inf, np.inf)} if estimate.guaranteed else {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for effort in (0, 1) if estimate.guaranteed else ():
            error = case.error(step.solution, effort).clip(min=0)
            ratios["upper"] = error / estimate.total if error[0] else (0, error[1] / estimate.total)
            if estimate.lower_bound:
                ratios["lower"] = estimate.lower_bound / error[::-1]
            if all(high <= 1 for _, high in ratios.values()):
                break
        if goal and goal.guaranteed:
            miss = abs(case.goal - (goal.lower + goal.upper) / 2)
            miss = np.array([miss - case.goal_uncertainty, miss + case.goal_uncertainty])
            ratios["goal"] = miss / abs((goal.upper - goal.lower) / 2)
    return ratios


def _run(case, record):
    for step in dgapost.iterate(**case.arguments):
        guaranteed = bool((step.goal or step.estimate).guaranteed)
        record.levels += 1
        record.guaranteed_levels += guaranteed
        record.status, record.dofs = step.status, step.dofs
        record.converged = guaranteed and step.status == "converged"
        notes = *step.notes, *step.estimate.notes, *(step.goal.notes if step.goal else ())
        record.notes = tuple(dict.fromkeys(notes))
        started = time.perf_counter()
        for claim, (low, high) in _ratios(case, step).items():
            if not low <= 1:
                record.false.append((step.level, claim, float(low)))
            record.undecided += bool(low <= 1 < high)
        record.measuring_seconds += time.perf_counter() - started


def trial(seed, auto=False):
    """Run a problem to its tolerance, check every guaranteed claim, and return a ``Record``."""
    record, started = Record(seed, family_of(seed)), time.perf_counter()
    try:
        case = draw(seed)
        if auto:
            case.arguments.update(with_auto(case.arguments))
        method, estimator, goal = (case.arguments[key] for key in ("method", "estimator", "goal"))
        record.setting = f"{case.sketch.dim}D {method.name} {method.degree} {estimator}"
        record.setting += f"{' goal' if goal else ''}, side {case.side:.0e}"
        record.broken, record.measuring_seconds = case.sketch.broken, time.perf_counter() - started
        _run(case, record)
    except Exception as error:
        record.exception = f"{type(error).__name__}: {error}"
    record.seconds = time.perf_counter() - started
    return record
