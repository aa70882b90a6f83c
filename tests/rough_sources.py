"""Sources that a coarse mesh does not resolve, with solutions in closed form, for any kappa."""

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
