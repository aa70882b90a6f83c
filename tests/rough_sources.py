"""Sources that a coarse mesh does not resolve, with solutions in closed form, for any kappa."""

import numpy as np

import dgapost
from dgapost import Dirichlet, Neumann, Problem

ZERO = {"default": Dirichlet(0)}


def _decay(k, s):
    """sinh(k (1 - s)) / sinh(k), which cannot overflow."""
    return f"(exp(-{k}*{s}) - exp({k}*({s} - 2))) / (1 - exp(-2*{k}))"


def _problem(kappa, parameters=(), **data):
    return Problem(parameters={"kappa": kappa, **dict(parameters)}, reaction="kappa^2", **data)


def _wave(dim, m):
    """A product of sines along the plane x = const, and its wave number with kappa's."""
    wave = "*".join(f"sin(m*pi*{axis})" for axis in "yz"[: dim - 1])
    return wave, {"m": m, "k": f"sqrt(kappa^2 + {dim - 1}*(m*pi)^2)"}


def on_facets(kappa, n, m):
    """A wave on the tagged line x = 0."""
    wave, parameters = _wave(2, m)
    problem = _problem(
        kappa,
        parameters,
        source=0,
        interface_source={"line": f"2*k/tanh(k) * {wave}"},
        exact=f"{wave} * {_decay('k', 'abs(x)')}",
        boundary=ZERO,
    )
    return problem, dgapost.shape("split_square", n)


def on_boundary(kappa, n, m, dim=2):
    """A wave as Neumann data."""
    wave, parameters = _wave(dim, m)
    problem = _problem(
        kappa,
        parameters,
        source=0,
        exact=f"{wave} * {_decay('k', 'x')}",
        boundary={"left": Neumann(f"k/tanh(k) * {wave}")} | ZERO,
    )
    return problem, _box(dim, n)


def through_cells(kappa, n, m=1, dim=2, at=0.3):
    """A wave on the plane x = at, as the jump of a field."""
    wave, parameters = _wave(dim, m)
    left, right = (_decay(f"(k*{side})", f"(abs(x - a)/{side})") for side in ("a", "(1 - a)"))
    density = f"k * (1/tanh(k*a) + 1/tanh(k*(1 - a))) * {wave}"
    problem = _problem(
        kappa,
        parameters | {"a": at},
        source=0,
        source_divergence=[f"where(x < a, 0, {density})", *[0] * (dim - 1)],
        exact=f"{wave} * where(x < a, {left}, {right})",
        boundary=ZERO,
    )
    return problem, _box(dim, n)


def _box(dim, n):
    return dgapost.shape(("unit_square", "unit_cube")[dim - 2], n)


def _surface(name, dim):
    """A signed distance, its gradient, and a factor that vanishes on the boundary."""
    axes = "xyz"[:dim]
    factor = "*".join(f"sin(pi*{axis})" for axis in axes)
    if name == "round":
        radius = "sqrt(" + " + ".join(f"({axis} - 0.47)^2" for axis in axes) + ")"
        return f"({radius} - 0.31)", [f"({axis} - 0.47)/{radius}" for axis in axes], factor
    normal = {"upright": (1, 0, 0), "slanted": ((0.8, 0.6), (0.8, 0.36, 0.48))[dim - 2]}[name]
    distance = " + ".join(f"{c}*({axis} - 0.43)" for c, axis in zip(normal, axes))
    return f"({distance})", normal[:dim], factor


def curve(kappa, n, shape, dim=2):
    """A density on a slanted or round surface. The source holds what is left of L(u)."""
    distance, normal, factor = _surface(shape, dim)
    problem = _problem(
        kappa,
        {"k": "sqrt(kappa^2 + 10)"},
        source_divergence=[f"where({distance} < 0, 0, 2*k*{factor}*{c})" for c in normal],
        exact=f"{factor} * exp(-k*abs({distance}))",
        boundary=ZERO,
    )
    return problem, _box(dim, n)


def ridge(kappa, n, width, shape="upright", dim=2):
    """A line source that is smeared over a width."""
    distance, _, factor = _surface(shape, dim)
    problem = _problem(
        kappa,
        {"k": "sqrt(kappa^2 + 10)", "w": width, "l": "min(k, 1/w)"},
        exact=f"{factor} * exp(l*(w - sqrt({distance}^2 + w^2)))",
        boundary=ZERO,
    )
    return problem, _box(dim, n)


def front(kappa, n, width, at=0.5):
    """A step of the solution, whose source is a ridge beside a trough."""
    exact = "sin(pi*x) * sin(pi*y) * tanh((x - a)/w)"
    return _problem(kappa, {"w": width, "a": at}, exact=exact, boundary=ZERO), _box(2, n)


def fast(kappa, n, m, dim=2, smooth=0):
    """A product of sines, and perhaps a smooth part."""
    waves = ("*".join(f"sin({k}*pi*{axis})" for axis in "xyz"[:dim]) for k in ("m", 1))
    exact = "{} / (10*m) + s * {}".format(*waves)
    return _problem(kappa, {"m": m, "s": smooth}, exact=exact, boundary=ZERO), _box(dim, n)


def _window(a, b):
    return (
        f"where(y > {a} and y < {b}, 1, 0)",
        lambda y: 1.0 * ((y > a) & (y < b)),
        lambda k: 2 * (np.cos(k * a) - np.cos(k * b)) / k,
    )


# A density along a line: its formula, its values, and the coefficient of sin(k y).
PROFILES = {
    "step": _window(0.2, 0.63),
    "slit": _window(0.4, 0.4004),
    "peak": (
        "exp(-((y - 0.41)/1e-3)^2)",
        lambda y: np.exp(-(((y - 0.41) / 1e-3) ** 2)),
        lambda k: 2e-3 * np.sqrt(np.pi) * np.exp(-((k * 5e-4) ** 2)) * np.sin(0.41 * k),
    ),
    "mixed": (
        "sin(pi*y) + 3*sin(90*pi*y)",
        lambda y: np.sin(np.pi * y) + 3 * np.sin(90 * np.pi * y),
        lambda k: np.isclose(k, np.pi) + 3.0 * np.isclose(k, 90 * np.pi),
    ),
}


def profile(kappa, n, name, at):
    """One of those on the line x = at. Its solution is a series, so the problem states none."""
    field = [f"where(x < a, 0, {PROFILES[name][0]})", 0]
    return _problem(kappa, {"a": at}, source=0, source_divergence=field), _box(2, n)


def profile_error(step, kappa, name, at):
    _, density, coefficient = PROFILES[name]
    waves = np.pi * np.arange(1, 1_000_000)
    k = np.hypot(kappa, waves)
    energy = np.sum(
        coefficient(waves) ** 2 / (2 * k / np.tanh(k * at) + 2 * k / np.tanh(k - k * at))
    )
    return line_error(step, kappa, at, density, energy)


def nodal(step):
    """The cells' corners, and the solution there. On one rank."""
    solution = step._solution
    return solution.level.layout.corners, solution.level.values[solution.scheme.u]


def on_line(step, at, y):
    """The solution at points of the line x = at."""
    corners, values = nodal(step)
    heights, found = [], []
    for i, j in (0, 1), (1, 2), (2, 0):
        left, right = corners[:, i, 0] - at, corners[:, j, 0] - at
        met = (left * right <= 0) & (left != right)
        t = left[met] / (left - right)[met]
        heights.append((1 - t) * corners[met, i, 1] + t * corners[met, j, 1])
        found.append((1 - t) * values[met, i] + t * values[met, j])
    order = np.argsort(np.concatenate(heights))
    return np.interp(y, np.concatenate(heights)[order], np.concatenate(found)[order])


def line_error(step, kappa, at, density, energy):
    """|||u - U||| from f(u) - 2 f(U) + |||U|||^2, for a line source f with the energy f(u)."""
    y, (corners, values) = (np.arange(100_000) + 0.5) / 100_000, nodal(step)
    edges = corners[:, 1:] - corners[:, :1]
    slopes = np.linalg.solve(edges, (values[:, 1:] - values[:, :1])[:, :, None])
    squares = ((values**2).sum(axis=1) + values.sum(axis=1) ** 2) / 12
    own = np.abs(np.linalg.det(edges)) / 2 @ ((slopes**2).sum(axis=(1, 2)) + kappa**2 * squares)
    return np.sqrt(energy - 2 * np.mean(density(y) * on_line(step, at, y)) + own)
