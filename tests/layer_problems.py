"""Seeded nonlinear problems with a thin layer or a narrow datum, and their goals' closed forms.

With K = 1 + u, the function w = u + u^2 / 2 solves a linear problem.
"""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.integrate import quad

import dgapost
from dgapost import Adapt, Dirichlet, Equation, Goal, Method, Neumann, Problem

CLOSED = {"default": Neumann(0)}
ENDS = {"left": Dirichlet(0), "right": Dirichlet(0)}


def _from_w(w):
    return math.sqrt(1 + 2 * w) - 1


def _at(x, dim):
    return [x, 0.5][:dim]


def _narrow(rng):
    return rng.uniform(0.1, 0.9), 10 ** rng.uniform(-4, -2)


def _double_layer(rng, dim, natural):
    g, d = rng.uniform(0.5, 6), 10 ** rng.uniform(-5 if dim == 1 else -2.5, -1.6)
    charge, x = 2 * math.sinh(g / 2) / d, d * rng.uniform(0.1, 3)

    def u(t):
        return 4 * math.atanh(math.tanh(g / 4) * math.exp(-t))

    left = Neumann(charge) if natural else Dirichlet(g)
    boundary = {"left": left, "right": Dirichlet(0)} | (CLOSED if dim > 1 else {})
    problem = Problem(source="-s*sinh(u)", boundary=boundary, parameters={"s": d**-2})
    goals = [({"mean": "default"}, d * quad(u, 0, 40)[0]), ({"point": _at(x, dim)}, u(x / d))]
    goals.append(({"maximum": "default"}, g))
    goals.append(({"mean": "left"}, g) if natural else ({"outflow": "left"}, -charge))
    return problem, goals


def double_layer(rng, dim):
    return _double_layer(rng, dim, natural=False)


def charged_wall(rng, dim):
    return _double_layer(rng, dim, natural=True)


def narrow_source(rng, dim):
    (c, d), q, x = _narrow(rng), 10 ** rng.uniform(-2, 1), rng.uniform()
    x = x if abs(x - c) > 6 * d else c / 3
    problem = Problem(
        diffusion="1 + u",
        source="1 + q*exp(-((x - c)/d)^2)",
        boundary=ENDS | (CLOSED if dim > 1 else {}),
        parameters={"q": q / d / math.sqrt(math.pi), "c": c, "d": d},
    )

    def w(t):
        s = (t - c) / d
        ramp = d / 2 * (s * (1 + math.erf(s)) + math.exp(-(s**2)) / math.sqrt(math.pi))
        return t * (1 - t) / 2 + q * ((1 - c) * t - ramp)

    lattice = np.concatenate([np.linspace(0, 1, 4001), c + d * np.linspace(-4, 4, 801)])
    goals = [({"outflow": "left"}, 0.5 + q * (1 - c)), ({"point": _at(x, dim)}, _from_w(w(x)))]
    return problem, [*goals, ({"maximum": "default"}, _from_w(max(map(w, lattice))))]


def film(rng, dim):
    (c, d), k = _narrow(rng), 10 ** rng.uniform(-4, -1)
    problem = Problem(
        diffusion="(1 + u)*where(c < x < c + d, k, 1)",
        boundary={"left": Dirichlet(0), "right": Dirichlet(1)},
        parameters={"c": c, "d": d, "k": k},
    )
    flow = 1.5 / (1 - d + d / k)
    return problem, [({"outflow": "left"}, flow), ({"point": [c / 2]}, _from_w(flow * c / 2))]


def narrow_in_u(rng, dim):
    (c, d), q = _narrow(rng), rng.uniform(0.05, 0.3)
    problem = Problem(
        diffusion="1 + q*exp(-((u - c)/d)^2)",
        boundary={"left": Dirichlet(0), "right": Dirichlet(1)},
        parameters={"c": c, "d": d, "q": q},
    )
    return problem, [({"outflow": "left"}, 1 + q * d * math.sqrt(math.pi))]


def narrow_weight(rng, dim):
    (c, d), q = _narrow(rng), rng.uniform(0.2, 5)
    problem = Problem(
        diffusion="1 + u",
        source="s",
        boundary=ENDS | (CLOSED if dim > 1 else {}),
        parameters={"s": 1, "c": c, "d": d, "q": q / d},
    )
    whole, part = (
        quad(lambda t: _from_w(t * (1 - t) / 2), *ends)[0] for ends in ((0, 1), (c, c + d))
    )
    goal = {"integral": "default", "weight": "1 + where(c < x < c + d, q, 0)"}
    return problem, [(goal, whole + q / d * part)]


def strip(rng, dim):
    (c, d), q = _narrow(rng), 10 ** rng.uniform(-2, 0.5)
    problem = Problem(
        diffusion="1 + u",
        boundary={"top": Neumann("1 + where(abs(x - c) < d, q, 0)"), "bottom": Dirichlet(0)}
        | CLOSED,
        parameters={"c": c, "d": d, "q": q / d / 2},
    )
    return problem, [({"outflow": "bottom"}, 1 + q), ({"outflow": "top"}, -1 - q)]


def dirichlet_peak(rng, dim):
    (c, d), q = _narrow(rng), rng.uniform(0.5, 2)
    problem = Problem(
        diffusion="1 + u",
        boundary={"top": Dirichlet("1 + q*exp(-((x - c)/d)^2)"), "bottom": Dirichlet(0)} | CLOSED,
        parameters={"c": c, "d": d, "q": q},
    )
    flow = 1.5 + d * math.sqrt(math.pi) * (2 * q + q**2 / math.sqrt(8))
    goals = [({"outflow": "bottom"}, flow), ({"point": [c, 1]}, 1 + q)]
    return problem, [*goals, ({"maximum": "default"}, 1 + q)]


def outflow_layer(rng, dim):
    """u = x - exp((x - 1) / d), but for 1e-17."""
    d = 10 ** rng.uniform(-5, -1.6)
    x, constant = 1 - d * rng.uniform(0.1, 3), _constant(d)
    equation = Equation(
        diffusive_flux=lambda x, u, grad_u: constant * grad_u,
        convective_flux=lambda x, u: ufl.as_vector([u]),
        source=1,
    )
    goals = [({"mean": "default"}, 0.5 - d), ({"point": [x]}, x - math.exp((x - 1) / d))]
    return equation, [*goals, ({"maximum": "default"}, 1 + d * math.log(d) - d)]


def _constant(value):
    """Another value of a constant compiles nothing."""
    return fem.Constant(dgapost.shape("unit_interval", 1, comm=MPI.COMM_SELF).mesh, value)


FAMILIES = [
    (double_layer, 1), (charged_wall, 1), (narrow_source, 1), (film, 1), (narrow_in_u, 1),
    (narrow_weight, 1), (outflow_layer, 1), (strip, 2), (dirichlet_peak, 2), (double_layer, 2),
    (charged_wall, 2), (narrow_source, 2), (narrow_weight, 2),
]  # fmt: skip


@dataclass
class Trial:
    """``ratios`` has each level's error over its half width."""

    name: str
    status: str
    dofs: int
    ratios: list


def run(problem, dim, goal, truth, method, tolerance, comm=MPI.COMM_SELF, max_dofs=20_000):
    domain = dgapost.shape(["unit_interval", "unit_square"][dim - 1], 4, comm=comm)
    goals, ratios = {"q": Goal(**goal, relative_tolerance=tolerance)}, []
    adapt = Adapt(max_dofs=max_dofs, max_levels=80)
    for step in dgapost.iterate(problem, domain, method=method, goals=goals, adapt=adapt):
        found = step.goals["q"]
        ratios.append(abs(truth - found.value) / (found.upper - found.value))
    return Trial(next(iter(goal)), step.status, step.dofs, ratios)


def trial(seed, families=FAMILIES, degrees=(1, 2, 3), names=("sipg", "conforming")):
    rng, (family, dim) = np.random.default_rng(seed), families[seed % len(families)]
    problem, goals = family(rng, dim)
    goal, truth = goals[rng.integers(len(goals))]
    name = "sipg" if family is outflow_layer else str(rng.choice(names))
    method = Method(name, int(rng.choice(degrees)))
    found = run(problem, dim, goal, truth, method, 10 ** rng.uniform(-4 + dim, -1))
    found.name = f"{family.__name__} {dim}D {found.name} {name} {method.degree}"
    return found
