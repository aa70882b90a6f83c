"""Seeded problems with known solutions. All numbers are parameters, so few forms are compiled."""

from mpi4py import MPI

import dolfinx
import numpy as np
from auto_degree import with_auto

import dgapost
from dgapost import Dirichlet, Neumann, Robin
from dgapost.calculus import cubature
from dgapost.estimators.norms import TrueError
from dgapost.forms.norms import energy_density
from dgapost.problem.model import Model


def distorted_box(random, dim):
    """A box with a material interface at x = 1/2, distorted, stretched and locally refined."""
    n = int(random.choice({1: [2, 4, 10, 40], 2: [2, 4, 8], 3: [2]}[dim]))
    first = dgapost.shape(
        ("unit_interval", "unit_square", "unit_cube")[dim - 1], n, comm=MPI.COMM_SELF
    )
    mesh, tags, names = first.mesh, first.facet_tags(), first.boundaries
    x = mesh.geometry.x[:, :dim]
    free = (x > 0) & (x < 1) & ((np.arange(dim) > 0) | (x != 0.5))
    x += free * random.uniform(-0.15, 0.15, x.shape) / n
    x[:, 1:] *= random.choice([1, 1, 0.1])
    cells = np.arange(first.num_cells, dtype=np.int32)
    side = 1 + (dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.5).astype(np.int32)
    domain = dgapost.from_dolfinx(
        mesh, dolfinx.mesh.meshtags(mesh, dim, cells, side), tags, boundaries=names
    )
    return dgapost.refine(
        domain, np.flatnonzero(random.random(len(cells)) < random.choice([0, 0.2]))
    )


def draw(seed):
    """Return the arguments of ``solve``, for one level."""
    random = np.random.default_rng(seed)
    dim, degree, convective = seed % 3 + 1, seed // 3 % 3 + 1, seed // 9 % 2 == 0
    axes = "xyz"[:dim]
    eps = 10 ** random.uniform(-6, 0)
    contrast = random.choice([1, 10 ** random.uniform(0, 6)])
    rotation = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    tensor = rotation * 10 ** -random.uniform(0, random.choice([0, 3]), dim) @ rotation.T
    tensor = eps * (tensor + tensor.T) / 2

    # The normal flux is continuous at the interface, where the first term vanishes.
    p = {f"w{a}": random.uniform(-5, 5) for a in axes}
    p |= {"k": contrast, "phase": random.uniform(0, 6), "steep": random.choice([1, 10])}
    p |= {"offset": random.normal(), "smooth": random.normal() * (contrast == 1)}
    wave = " + ".join(f"w{a}*{a}" for a in axes)
    shape = f"(x - 0.5) * (sin({wave} + phase) + tanh(steep*({axes[-1]} - 0.3)))"
    rest = f"offset + smooth*cos({wave})"
    exact = {1: f"{shape} + {rest}", 2: f"{shape}/k + {rest}"}

    velocity, spread, speed = None, 0, 0
    if convective:
        spread = random.choice([0, random.uniform(-1, 1)])
        p |= {f"b{a}": random.normal() for a in axes} | {
            "spread": spread,
            "swirl": random.normal() * (dim > 1),
        }
        velocity = [f"b{a} + spread*{a} + swirl*sin(2*{axes[i - 1]})" for i, a in enumerate(axes)]
        speed = max(abs(p[f"b{a}"]) for a in axes) + abs(spread) + abs(p["swirl"])
    reaction = 10 ** random.uniform(-3, 3) * (spread != 0 or random.random() < 0.6)
    reaction += max(spread, 0) * dim / 2

    def robin():
        # Mostly large enough for an inflow; otherwise the estimator has to refuse the guarantee.
        coefficient = random.choice([0, 10 ** random.uniform(-3, 3)]) + speed * (
            random.random() < 0.9
        )
        return Robin(coefficient=coefficient, value="exact")

    boundary = {"left": Dirichlet("exact"), "default": robin()}
    if dim > 1:
        boundary |= {
            "bottom": Dirichlet("exact"),
            "right": robin() if convective else Neumann("exact"),
        }
    solver = {}
    if random.random() < 0.4:
        solver = {
            "ksp_type": "gmres",
            "pc_type": "bjacobi",
            "ksp_rtol": 10 ** -random.uniform(0.5, 4),
        }
        solver |= {"ksp_gmres_restart": 200, "sub_pc_type": "ilu"}
    return {
        "problem": dgapost.Problem(
            diffusion={1: tensor, 2: contrast * tensor},
            velocity=velocity,
            reaction=reaction,
            exact=exact,
            boundary={} if seed >= 100 and seed % 5 == 0 else boundary,
            parameters=p,
        ),
        "domain": distorted_box(random, dim),
        "method": dgapost.Method(str(random.choice(["sipg", "iipg", "nipg"])), degree),
        "estimator": dgapost.Estimator("flux", flux_degree=degree - int(random.integers(2))),
        "solver": solver,
        "adapt": dgapost.Adapt(max_levels=1),
    }


CLAIMS = "flux", "sharp", "lower bound", "goal"


def exact_goal(problem, step, goal):
    """Integrate weight * exact on a mesh that is finer than the step's."""
    model = Model(problem, step.domain, {"goal": goal})
    level = model.bind(dgapost.refine(step.domain))
    program = model.program("exact goal", model.weights["goal"] * model.data.exact)
    layout = level.layout
    if goal.boundary is None:
        parts = level.over_cells(program, 24)[0]
        if goal.region is None:
            return parts.sum()
        return parts[layout.outline.regions.find(goal.region).holds(layout.label)].sum()
    held = layout.outline.boundaries.find(goal.boundary).holds(layout.facet_labels)
    return level.over_sides(program, 24, np.flatnonzero(held))[0].sum()


def exact_error(step):
    """Measure the error to more digits than a run does, since a bound can be tight to five."""
    if step.estimate.lower_bound < 0.99 * step.error < 0.98 * step.estimate.total:
        return step.error
    error = TrueError(step._solution)
    data, u = error.data, error.scheme.u
    program = error.symbols.program("finer error", lambda: [energy_density(data, data.exact - u)])
    squares, _ = cubature.integrate(error.level, program, 2 * error.scheme.degree + 4, 0, 1e-9)
    return np.sqrt(squares.sum() + error.natural_boundary())


def trial(seed, auto=False):
    """Return, for each claim that is guaranteed, the share of its bound that is used up."""
    case, shares = draw(seed), {}
    if auto:
        case = with_auto(case) | {"adapt": dgapost.Adapt(max_levels=2)}
    step = dgapost.solve(**case)
    if step.estimate.guaranteed:
        shares["flux"] = step.error / step.estimate.total

    natural = bool(case["problem"].boundary)
    where = [{}, {"region": 2}, {"boundary": "right"} if natural else {}][seed // 18 % 3]
    goal = dgapost.Goal(weight="1 + sin(wx*x + phase)", **where)
    if case["problem"].velocity is None and seed // 18 % 2:
        case["method"] = dgapost.Method("conforming", case["method"].degree)
    step = dgapost.solve(**case | {"estimator": "sharp", "goal": goal})
    if step.estimate.guaranteed:
        error = exact_error(step)
        shares["sharp"] = error / step.estimate.total
        shares["lower bound"] = step.estimate.lower_bound / error
    if step.goal.guaranteed:
        miss = abs(exact_goal(case["problem"], step, goal) - step.goal.value)
        shares["goal"] = miss / (step.goal.upper - step.goal.value)
    return shares
