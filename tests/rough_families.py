"""Problems with closed-form solutions and unresolved data. Each fills in a ``Sketch``."""

import numpy as np


def _refract(s, inner, outer):
    """Name a gradient G, and the change j of its normal part that keeps the flux continuous."""
    normal = np.array([s.names[name] for name in s.each("n#")])
    slope = normal + 0.5 * s.direction()
    s.vector("G", slope)
    s.let(j=normal @ (outer - inner) @ slope / (normal @ inner @ normal))
    return normal


def layers(s):
    """K jumps across a plane."""
    s.plane(0)
    inner, outer = s.materials("s < 0", 3 if s.dim == 3 else 100)
    normal = _refract(s, inner, outer)
    s.let(q=s.random.normal(), kn=normal @ inner @ normal)
    s.solution(
        s.sum("G#*X#") + " + where(s < 0, j*s - q*s^2/(2*kn), -q*s^2/2)",
        "G# + n#*where(s < 0, j - q*s/kn, -q*s)",
        "q",
    )


def film(s):
    """K differs in a thin strip."""
    inside = s.strip(s.width() / 2)
    _refract(s, *s.materials(inside, 100 if s.dim == 1 else 10))
    s.solution(s.sum("G#*X#") + " + j*max(-half, min(s, half))", f"G# + n#*where({inside}, j, 0)")


def inclusion(s):
    """K differs in a disc, in a field that is uniform far away."""
    inside = s.disc(s.between(0.01, 0.3))
    inner, outer = s.materials(inside, 100)
    s.vector("G", slope := s.direction())
    s.vector("H", np.linalg.solve(inner + outer, 2 * slope) - slope)
    s.let(dipole=s.sum("H#*D#"))
    s.solution(
        s.sum("G#*D#") + f" + dipole*where({inside}, 1, rad^2/rr)",
        f"G# + where({inside}, H#, rad^2*(H# - 2*dipole*D#/rr)/rr)",
    )


def source_jump(s):
    """f is constant on a half space, a strip or a disc, and 0 elsewhere."""
    kind = s.pick("half", "strip", "strip", *["disc"] * 3 * (s.dim == 2))
    if kind == "half":
        s.plane(0)
        s.solution("-2*max(s, 0)^2", "-4*n#*max(s, 0)", "where(s > 0, 4, 0)")
    elif kind == "strip":
        inside = s.strip(s.width() / 2)
        s.solution(
            f"-where({inside}, (s^2/half + half)/2, abs(s))",
            "-n#*max(-1, min(s/half, 1))",
            f"where({inside}, 1/half, 0)",
        )
    else:
        inside = s.disc(s.width())
        s.solution(
            f"-where({inside}, (rr/rad^2 - 1)/2 + ln(rad), ln(rr)/2)",
            "-D#/max(rr, rad^2)",
            f"where({inside}, 2/rad^2, 0)",
        )
    s.tilt()


def source_spot(s):
    """f is smooth and narrow, about a point or a plane."""
    width = s.width(1e-3 if s.dim == 3 else 1e-4)
    kind = s.pick("bell", "bell", *[("front", "ridge"), ("well", "ridge"), ("well",)][s.dim - 1])
    if kind == "bell":
        s.centre(width / 2)
        s.let(height=width ** (1 - s.dim / 2), bell="height*exp(-rr/w^2)")
        s.solution("bell", "-2*D#/w^2*bell", f"({2 * s.dim} - 4*rr/w^2)/w^2*bell")
    elif kind == "well":
        s.centre(width / 2)
        s.let(soft="rr + w^2")
        if s.dim == 2:
            s.solution("-ln(soft)/2", "-D#/soft", "2*w^2/soft^2")
        else:
            s.solution("sqrt(w/soft)/3", "-D#*sqrt(w/soft)/soft/3", "(w/soft)^2.5")
    elif kind == "front":
        s.plane(*width * np.array([-16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16]))
        s.let(rise="tanh(s/w)")
        s.solution("sqrt(w)*rise", "n#*(1 - rise^2)/sqrt(w)", "2*rise*(1 - rise^2)/w^1.5")
    else:
        s.plane(*width * np.array([-5, -2.5, -1, 1, 2.5, 5]))
        s.let(bell="exp(-(s/w)^2)/sqrt(pi)")
        s.solution("-s*erf(s/w) - w*bell", "-n#*erf(s/w)", "2*bell/w")
    s.tilt()


def reaction_jump(s):
    """c jumps: at a thin absorber with no source, or under a smooth solution."""
    if s.pick(True, False):
        inside = s.strip(half := s.width() / 2)
        s.let(m=np.sqrt(s.between(0.5, 5) / half), slope="m*sinh(m*half)")
        s.solution(
            f"where({inside}, cosh(m*s), cosh(m*half) + slope*(abs(s) - half))",
            f"n#*where({inside}, m*sinh(m*s), slope*sign(s))",
        )
        s.reaction = f"where({inside}, m^2, 0)"
    else:
        s.wave()
        inside, measure = s.region()
        s.let(high=s.between(3, 100) / measure, low=s.between(0.01, 10))
        s.react(f"where({inside}, high, low)")


def vanishing_reaction(s):
    """c is large, but 0 at a point or on a half space."""
    kind = s.pick("point", "point", "step", "ramp")
    if kind == "point":
        s.let(m=(m := s.between(10, 1e6)), bell="exp(-m*rr/2)")
        s.centre(0.5 / np.sqrt(m))
        s.solution("bell", "-m*D#*bell", f"{s.dim}*m*bell")
        s.reaction = "m^2*rr"
    elif kind == "step":
        s.let(m=(m := s.between(3, 300)))
        s.plane(*np.array([0, 1.5, 4, 8, 16]) / m)
        s.solution("where(s < 0, 1/m - s, exp(-m*s)/m)", "-n#*exp(-m*max(s, 0))")
        s.reaction = "where(s < 0, 0, m^2)"
    else:
        s.wave()
        s.plane(0)
        s.let(m=s.between(10, 1e4))
        s.react("m*max(s, 0)")


def shear(s):
    """The tangential part of b jumps across a line or a circle."""
    s.wave()
    speed = s.between(1, 30)
    if s.pick(True, False):
        s.plane(0)
        s.vector("v", speed * s.random.uniform(-1, 1, 2))
        s.let(along="where(s < 0, v1, -v1/2)")
        s.convect(["v2*n1 - along*n2", "v2*n2 + along*n1"], 1.5 * speed)
    else:
        inside = s.disc(radius := s.between(0.02, 0.3))
        s.let(spin=speed / radius)
        s.convect([f"where({inside}, -spin*D2, 0)", f"where({inside}, spin*D1, 0)"], speed)
    if s.pick(True, False):
        s.let(c=s.between(0.1, 100))
        s.react("c")


def smooth_coefficients(s):
    """K oscillates or has a narrow peak, and b swirls and spreads."""
    vector = s.wave()
    if s.pick(True, False):
        s.vector("V", s.direction() * s.between(3, (60, 20, 6)[s.dim - 1]))
        s.let(depth=s.random.uniform(0.3, 2.3 if s.dim < 3 else 1), turn=s.sum("V#*X#"))
        s.let(kappa="exp(depth*sin(turn))")
        slope = "depth*V#*cos(turn)*kappa"
        if s.dim == 1:
            s.planes += [(np.ones(1), level) for level in np.linspace(0, 1, 41)]
    else:
        s.centre(s.width(1e-3) / 2)
        s.let(k=s.between(1, 99), peak="k*exp(-rr/w^2)", kappa="1 + peak")
        slope = "(-2*D#/w^2*peak)"
    tensor, s.diffusion = np.eye(s.dim), "kappa"
    if s.dim > 1 and s.pick(True, False):
        tensor += s.between(0.5, 5) * np.outer(*[s.direction()] * 2)
        s.diffusion = s.matrix(tensor, "{k}*kappa")
    s.vector("KW", tensor @ vector)
    s.source = f"kappa*{s.sum('KW#*W#')}*sin(phase) - {s.sum(slope + '*KW#')}*cos(phase)"
    if s.pick(True, True, False):
        speed = s.between(0.5, 10)
        s.let(swirl=speed * (s.dim > 1), spread=speed * s.random.uniform(-1, 1))
        velocity = [f"spread*X{i} + swirl*sin(5*X{i % s.dim + 1})" for i in s.axes]
        s.convect(velocity, 2 * speed)
        s.divergence = f"{s.dim}*spread"
        s.let(c=s.dim * speed / 2 + s.between(0.1, 10))
        s.react("c")


def neumann_jump(s):
    """Heat enters through a narrow piece of the bottom."""
    s.patch()
    s.solution("-(E1*ratio + X2*angle)/w - ln(far)/2", ["-ratio/w", "-angle/w"])
    inside = s.pick("(E1 > 0) and (E2 < 0)", "abs(E1 - w/2) < w/2")
    s.bottom = "neumann", f"where({inside}, pi/w, 0)"


def robin_jump(s):
    """The Robin coefficient is large on a narrow piece of the bottom."""
    s.wave()
    start, width = s.random.uniform(0.15, 0.75), s.width()
    s.let(a=start, high=s.between(1, 30) / width, low=s.random.choice([0, s.between(0.1, 10)]))
    s.planes += [(np.eye(s.dim)[0], end) for end in (start, start + width)]
    s.bottom = "robin", "where((X1 > a) and (X1 < a + w), high, low)"


def neumann_spot(s):
    """A pole lies just under the bottom."""
    width = s.width()
    s.centre(width / 2, X2=-width)
    s.solution("-ln(rr)/2", "-D#/rr")
    s.tilt()
    s.bottom = "neumann", None


def dirichlet_spot(s):
    """A dipole lies just under the bottom."""
    width = s.width(1e-3 if s.dim == 3 else 1e-4)
    s.centre(width / 2, X2=-width)
    s.let(fall="(w/rr)^1.5" if s.dim == 3 else "w/rr")
    s.solution("D2*fall", [f"({int(i == 2)} - {s.dim}*D2*D{i}/rr)*fall" for i in s.axes])
    s.tilt()
    s.bottom = "dirichlet", None


def dirichlet_kink(s):
    """The Dirichlet data fall from 1 to 0 along a narrow ramp."""
    s.patch()
    s.solution(
        "1/2 - atan2(E2, X2)/pi + (X2*ratio - E1*angle)/(pi*w)", ["-angle/(pi*w)", "ratio/(pi*w)"]
    )
    ramps = (
        "where(E1 < 0, 1, where(E2 > 0, 0, -E2/w))",
        "min(1, max(0, -E2/w))",
        "(1 + (abs(E2) - abs(E1))/w)/2",
    )
    s.bottom = "dirichlet", s.pick(*ramps)


def singular_source(s):
    """u is a power of r, or that times its logarithm."""
    kind = s.pick("power", "corner", "log", "power log")
    low, high = [(1.2, 1.9), (0.5, 1.6), (0.3, 0.9)][s.dim - 1]
    finest = (1e-7, 1e-6, 1e-3)[s.dim - 1]
    s.centre(finest, **dict.fromkeys(s.each("X#") if kind == "corner" else [], 0))
    power = s.random.uniform(low + 0.3 * (kind == "power log"), high)
    s.let(e=power, lap=power * (power + s.dim - 2))
    if kind == "log":
        s.solution("rr*ln(r)", "D#*(2*ln(r) + 1)", f"-{2 * s.dim}*ln(r) - {s.dim + 2}")
    elif kind == "power log":
        source = f"-r^(e - 2)*(lap*ln(r) + 2*e + {s.dim} - 2)"
        s.solution("r^e*ln(r)", "D#*r^(e - 2)*(e*ln(r) + 1)", source)
    else:
        slope = "e*sign(D1)*r^(e - 1)" if s.dim == 1 else "e*D#*r^(e - 2)"
        s.solution("r^e", slope, "-lap*r^(e - 2)")
        s.all_dirichlet = kind == "corner"


def singular_boundary(s):
    """u is harmonic, and its value or its flux is singular at a point of the bottom."""
    s.planes.append((np.eye(2)[0], s.centre(1e-6, X2=0)[0]))
    s.let(e=s.random.uniform(0.55, 0.95), theta="pi/2 - atan2(D1, X2)")
    kind = s.pick("dirichlet", "neumann", "log")
    if kind == "log":
        s.solution("D1*theta + X2*ln(r)", ["theta", "ln(r) + 1"])
        s.bottom = "neumann", "-ln(abs(D1)) - 1"
        return
    s.let(shift=s.random.uniform(0, 6), turn="(e - 1)*theta + shift")
    s.solution("r^e*sin(e*theta + shift)", ["e*r^(e - 1)*sin(turn)", "e*r^(e - 1)*cos(turn)"])
    data = {
        "dirichlet": "abs(D1)^e*where(D1 > 0, sin(shift), sin(e*pi + shift))",
        "neumann": "-e*abs(D1)^(e - 1)*where(D1 > 0, cos(shift), -cos(e*pi + shift))",
    }
    s.bottom = kind, data[kind]


def goal_weight(s):
    """The goal is the mean of u over a half space, a strip or a disc."""
    s.wave()
    inside, measure = s.region()
    s.let(mass=1 / measure)
    s.weight = f"where({inside}, mass, 0)"


def broken(s):
    """A hypothesis fails in a small place, so that no level may be guaranteed."""
    s.broken = s.pick("negative reaction", "velocity outside H(div)", "Dirichlet jump")
    if s.broken == "Dirichlet jump":
        s.patch()
        s.let(near="E1^2 + X2^2")
        s.solution("angle/pi", ["X2*(1/near - 1/far)/pi", "(E2/far - E1/near)/pi"])
        s.bottom = "dirichlet", "where((E1 > 0) and (E2 < 0), 1, 0)"
        return
    s.wave()
    if s.broken == "negative reaction":
        s.react(f"where({s.disc(s.width())}, -1, 1)")
    else:
        inside = s.strip(s.width() / 2)
        s.convect(s.each(f"n#*where({inside}, 2, 1)"), 2)


# Each family, and the dimensions of its share of the seeds.
FAMILIES = {
    layers: (1, 2, 2, 2, 3),
    film: (1, 1, 2, 2),
    inclusion: (2, 2, 2),
    source_jump: (1, 2, 2, 2),
    source_spot: (1, 1, 2, 2, 2, 3),
    reaction_jump: (1, 2, 2),
    vanishing_reaction: (1, 1, 2, 2),
    shear: (2, 2),
    smooth_coefficients: (1, 2, 2, 3),
    neumann_jump: (2, 2),
    robin_jump: (2, 2),
    neumann_spot: (2, 2),
    dirichlet_spot: (2, 2, 3),
    dirichlet_kink: (2, 2),
    singular_source: (1, 1, 2, 2, 3),
    singular_boundary: (2, 2, 2),
    goal_weight: (1, 2, 2, 2),
    broken: (2, 2),
}
