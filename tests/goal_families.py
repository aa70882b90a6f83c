"""Families of problems with closed forms, for the study of goals. Each fills a ``Sketch``."""

import itertools

import numpy as np
import scipy.optimize
import scipy.special
from formulas import (
    Tabulated,
    Values,
    X,
    absolute,
    atan2,
    cos,
    derivative,
    dot,
    exp,
    fixed,
    ln,
    sin,
    sqrt,
    where,
)

EXTREMES = ("extreme", "extreme", "extreme", "point", "outflow")
DIFFUSIONS = ("one", "one", "scalar", "tensor", "varying")


def _squared(s, centre):
    return sum((x - float(p)) ** 2 for x, p in zip(s.x, centre))


def smooth(s):
    """Any K and any conditions, on a box or an L."""
    if s.dim == 2 and not s.revolved and s.chance(0.3):
        s.grid([s.ends(0, 2), s.ends(1, 2)], without=[(1, 0)])
        s.spots.append(np.array([ends[1] for ends in s.breaks]))
    else:
        s.box()
    u = s.pick(s.wave(), s.polynomial(s.pick(2, 3, 4)), s.wave() * exp(s.polynomial(1)))
    s.fill(u, s.diffusion(s.pick(*DIFFUSIONS)))
    s.lower_terms()
    s.conditions()


def anisotropic(s):
    """A tensor that varies, so that no ball fits around a point."""
    s.box()
    s.fill(s.pick(s.wave(), s.polynomial(4)), s.diffusion("varying"))
    s.lower_terms()
    s.conditions()
    s.kinds = ("point", "point", "point", "extreme")


def peaks(s):
    """Peaks and pits of nearly one height, some narrower than the first cells."""
    s.box()
    u, sign = s.pick(0, 0.2) * s.polynomial(1), s.signed(1, 1)
    for _ in range(s.pick(1, 2, 2, 3)):
        centre = s.inside(margin=0)
        centre[0] *= not s.revolved or s.breaks[0][0] > 0
        width = s.between(*((0.02, 0.3), (0.07, 0.4), (0.3, 0.6))[s.dim - 1])
        square = sum((x - p if p else x) ** 2 for x, p in zip(s.x, centre.tolist()))
        u += sign * (1 + s.signed(1e-3, 0.2)) * exp(-(width**-2) * square)
        s.spots.append(centre)
    s.fill(u, s.diffusion(s.pick("one", "one", "tensor")))
    s.lower_terms()
    s.conditions()
    s.kinds = EXTREMES


def boundary_layers(s):
    """Exponentials that need no source, with a velocity or a reaction that makes them steep."""
    s.box()
    speeds = s.direction() * s.between(2, 40 if s.dim < 3 else 6) * s.pick(0, 1, 1)
    s.velocity = speeds.tolist() if speeds.any() else None
    s.reaction = s.between(3, 900 if s.dim < 3 else 20) if s.chance(0.5) or not s.velocity else 0
    u = 0
    for _ in range(2):
        along = s.pick(s.direction(), np.eye(s.dim)[0])
        drift = speeds @ along / 2
        rate = along * (drift + np.copysign(np.sqrt(drift**2 + s.reaction), drift))
        top = sum(max(r * ends[0], r * ends[-1]) for r, ends in zip(rate, s.breaks))
        u += s.signed(0.3, 1) * exp(dot(rate, s.x) - top)
    s.fill(u)
    s.balanced = True
    s.conditions()


def _periodic_wave(s, axes):
    """Return a function of these coordinates that has the box's periods."""
    lengths = [s.breaks[axis][-1] - s.breaks[axis][0] for axis in axes]
    phases = (2 * np.pi / n * X[a] + s.random.uniform(0, 6) for a, n in zip(axes, lengths))
    return np.prod([sin(phase) for phase in phases])


def periodic(s):
    """One pair of joined sides, or all."""
    s.box()
    axes = list(range(s.dim))[-s.pick(1, 1, s.dim - s.revolved) :]
    others = [x for axis, x in enumerate(s.even()) if axis not in axes]
    across = exp(dot(s.direction(), others)) if others else 1
    u = (_periodic_wave(s, axes) + s.signed(0.1, 1)) * across
    k = s.diffusion(s.pick("one", "tensor")) if s.dim > 1 else 1
    s.fill(u, s.pick(k, k, 1 + 0.6 * _periodic_wave(s, axes[:1])))
    for axis in axes:
        s.join(axis)
    s.lower_terms()
    s.conditions()
    s.spots += [s.inside(face) for face in s.faces if face.kind == "periodic"]
    s.kinds += ("point",)


def layers(s):
    """Materials in layers, joined tightly, by a contact, or by a sheet with Dirichlet data."""
    axis = s.pick(*range(s.dim))
    s.box([s.pick(2, 2, 3) if a == axis and s.dim < 3 else 1 + (a == axis) for a in range(s.dim)])
    others = [a for a in range(s.dim) if a != axis]
    joined = s.dim == 2 and not (s.revolved and axis == 1) and s.chance(0.25)
    if joined:
        u = (_periodic_wave(s, others) + s.signed(0.1, 1)) * exp(s.signed(0.3, 1) * s.even()[axis])
        s.join(others[0])
    else:
        u = s.pick(s.wave(1, 4), s.polynomial(2), s.polynomial(3))
    s.fill(u)
    for face in s.inner:
        (below, above), level = face.blocks, float(face.level)
        face.kind = s.pick("cut", "cut", "contact", "contact", "dirichlet")
        above.k = below.k * s.between(1.5, 100) ** (1 if s.chance(0.7) and below.k < 30 else -0.5)
        flux = below.k * fixed(derivative(below.u, axis), axis, level)
        above.u = fixed(below.u, axis, level) + s.signed(0.1, 1) / above.k * (X[axis] - level) ** 2
        above.u += (
            (s.signed(0.1, 3) if face.kind == "dirichlet" else 1)
            / above.k
            * (flux * (X[axis] - level))
        )
        if face.kind == "contact":
            face.coefficient = s.between(0.3, 1e4)
            if others and not joined and s.chance(0.3):
                face.coefficient *= exp(s.signed(0.3, 1) * s.even()[others[0]])
            above.u += flux * (1 / face.coefficient)
        else:
            s.spots += [s.inside(face), face.low]
    s.lower_terms(still=[axis])
    s.conditions()


def _quadrant_modes(ks, start, end):
    """Return the least exponent of r^p (a cos + b sin)(p theta), and (a, b) in each quadrant."""

    def walk(power):
        c, s = np.cos(power * np.pi / 2), np.sin(power * np.pi / 2)
        states = [np.eye(2)]
        for k in ks:
            states.append(np.array([[c, s / k], [-k * s, c]]) @ states[-1])
        return states

    def miss(power):
        last = walk(power)[-1]
        return last[int(end == "neumann"), int(start == "dirichlet")] if start else last.trace() - 2

    powers = np.arange(0.0503, 2.2, 0.02)
    signs = np.sign([miss(power) for power in powers])
    first = np.flatnonzero(signs[1:] != signs[0])[0]
    power = scipy.optimize.brentq(miss, powers[first], powers[first + 1], xtol=1e-15, rtol=1e-15)
    states = walk(power)
    state = np.eye(2)[int(start == "dirichlet")]
    state = state if start else np.linalg.svd(states[-1] - np.eye(2))[2][-1]
    return power, [matrix @ state / [1, k] for matrix, k in zip(states, ks)]


def corners(s):
    """r^p at a re-entrant corner, a change of condition, a strip's end, or a junction."""
    shape = s.pick("half", "corner", "corner", "strip", "junction")
    quadrants = [(1, 1), (0, 1), (0, 0), (1, 0)]
    count = {"half": 2, "corner": 3}.get(shape, 4)
    s.grid([[-s.between(0.6, 1), 0, s.between(0.6, 1)] for _ in range(2)], quadrants[count:])
    ks = [1] * count
    if shape == "junction":
        ks = [1, s.between(2, 8), s.between(0.5, 1.5), s.between(2, 8)]
    elif s.chance(0.4):
        ks = [s.between(0.6, 2) for _ in ks]
    ends = [s.pick("dirichlet", "neumann") for _ in range(2)]
    ends = {"half": ["dirichlet", "neumann"], "strip": ["dirichlet"] * 2}.get(shape, ends)
    power, modes = _quadrant_modes(ks, *([None] * 2 if shape == "junction" else ends))
    size, cross = s.signed(1, 1) / np.abs(modes).max(), s.pick(0, s.signed(0.1, 2))
    radial, (along, across) = (X[0] ** 2 + X[1] ** 2) ** (power / 2), s.x
    for index, k, (a, b) in zip(quadrants, ks, modes):
        block = next(block for block in s.blocks if block.index == index)
        angle, plain = power * atan2(across, along), cross / k * X[0] * X[1] if cross else 0
        block.u = radial * (size * a * cos(angle) + size * b * sin(angle)) + plain
        block.k, block.load = k, 0
        along, across = across, -along
        for face in (face for face in s.outer if face.blocks == [block] and face.level == 0):
            face.kind = ends[index != quadrants[0]]
            face.plain = 0 if face.kind == "dirichlet" else plain
    for face in s.inner if shape == "strip" else ():
        if face.axis == 1 and face.high[0] > 0:
            face.kind, face.plain = "dirichlet", 0
    s.poles.append(np.zeros(2))
    s.spots += [np.zeros(2), np.zeros(2), s.between(1e-3, 0.1) * np.array([-0.6, 0.8])]
    s.conditions()


def _free_space(s, at):
    """Return the solution for a unit source in all space, with the sketch's constant terms."""
    space, square = s.dim + s.revolved, _squared(s, at)
    if space == 2:
        return ln(square) * (-1 / (4 * np.pi))
    r = absolute(X[0] - float(at[0])) if space == 1 else sqrt(square)
    speeds = np.array(s.velocity or [0] * s.dim, float)
    rate = float(np.sqrt(speeds @ speeds / 4 + s.reaction))
    if not rate:
        return -0.5 * r if space == 1 else 1 / (4 * np.pi) / r
    drift = dot(speeds / 2, s.x) - speeds @ at / 2 if s.velocity else 0
    return exp(drift - rate * r) / (2 * rate if space == 1 else 4 * np.pi * r)


def _add_source(s, at, strength):
    s.sources.append((at, strength))
    s.poles.append(at)
    near = np.clip(
        at + s.between(0.01, 0.2) * s.direction(), *np.array([e[[0, -1]] for e in s.breaks]).T
    )
    s.spots += [near, at] if s.dim + s.revolved == 1 else [near]


def sources(s):
    """Point sources inside, near a wall, on a wall, in a corner or on the axis."""
    s.grid([s.ends(axis, s.pick(1, 1, 2) if axis == 0 else 1) for axis in range(s.dim)])
    if s.dim + s.revolved != 2 and s.chance(0.4):
        s.reaction = s.between(0.3, 30)
    if s.dim + s.revolved != 2 and s.chance(0.2):
        s.velocity = [0] * (s.dim - 1) + [s.signed(0.3, 5)]
    terms = []
    for _ in range(s.pick(1, 1, 2)):
        at, block = s.inside(s.blocks[0]), s.blocks[0]
        place = "inside" if s.velocity or s.dim == 1 else s.pick("inside", "wall", "corner", "near")
        walls = {"wall": 1, "corner": s.dim}.get(place, 0)
        at[s.dim - walls :] = 0
        at[-1] = s.between(0.02, 0.1) * block.high[-1] if place == "near" else at[-1]
        at[0] *= not s.revolved
        if any(np.array_equal(at, pole) for pole in s.poles):
            continue
        strength, held = s.signed(0.5, 5), [f for f in s.outer if f.kind != "axis" and f.holds(at)]
        _add_source(s, at, strength)
        terms.append((at, strength * 2 ** len(held) * _free_space(s, at)))
        for face in held:
            face.kind = "neumann"
    s.fill(sum(term for _, term in terms))
    s.balanced = True
    for face in (face for face in s.outer if face.kind == "neumann"):
        face.plain = sum(term for at, term in terms if at[face.axis] != face.level)
    s.conditions()


def images(s):
    """A point source at or on the interface between two materials, by its image."""
    s.grid([s.ends(axis, 1 + (axis == s.dim - 1)) for axis in range(s.dim)])
    (below, above), (face,) = s.blocks, s.inner
    at, strength, k = s.inside(s.pick(below, face)), s.signed(0.5, 5), s.between(0.02, 50)
    at[0] *= not s.revolved
    mirrored = np.append(at[:-1], 2 * face.level - at[-1])
    direct = strength * _free_space(s, at)
    below.u = direct + strength * (1 - k) / (1 + k) * _free_space(s, mirrored)
    above.u, above.k = 2 / (1 + k) * direct, k
    if face.holds(at):
        below.u = above.u
    _add_source(s, at, strength)
    s.spots.append(s.inside(face))
    s.balanced, s.shear = True, False
    s.conditions()


def jumps(s):
    """Dirichlet data that jump in a corner, between two boundaries, or within a facet."""
    place = s.pick("corner", "between", "within")
    s.grid([s.ends(0, 1 + (place == "between")), s.ends(1, s.pick(1, 2))])
    edge = float({"corner": 0, "between": s.breaks[0][1]}.get(place, s.inside(s.blocks[0])[0]))
    at, height = np.array([edge, 0]), s.signed(0.3, 3)
    # The angle from the upward direction, whose cut lies outside the domain.
    angle, rest = atan2(X[0] - edge, X[1]), s.pick(0, s.polynomial(1), s.wave(1, 3))
    s.fill(rest)
    s.fill(height * angle + rest, load=s.load(s.blocks[0]))
    turn = height * np.pi / 2
    for face in (face for face in s.outer if face.level == 0):
        if face.axis == 1 and (face.holds(at) or s.chance(0.5)):
            sides = -turn if face.high[0] <= edge else turn
            within = face.low[0] < edge < face.high[0]
            face.kind = "dirichlet"
            face.plain = rest + (where(X[0] < edge, -turn, turn) if within else sides)
        elif face.holds(at):
            face.kind, face.plain = "dirichlet", rest
        face.infinite = face.holds(at)
    s.poles.append(at)
    s.jumps.append(at)
    s.spots.append(at + s.between(0.03, 0.3) * np.array([0.3, 0.9]))
    s.reaction = s.pick(0, 0, 0, s.between(0.3, 10))
    s.conditions()


def _cross_section(s):
    """Return the measure of a plane across the last axis."""
    if s.revolved:
        return np.pi * (s.breaks[0][-1] ** 2 - s.breaks[0][0] ** 2)
    return np.prod([ends[-1] for ends in s.breaks[:-1]])


def _mean_profile(s, rates):
    """Set u to the mean over the planes, where K = k exp(rate y), and the faces' values are 0.

    With the flux q = K u', each block has u = a + q R(y) + the sources' kinks.
    """
    y, area, unknowns = s.x[-1], _cross_section(s), 2 * len(s.blocks)
    parts = {}
    for number, (block, rate) in enumerate(zip(s.blocks, rates)):
        resistance = exp(-rate * y) * (-1 / (rate * block.k)) if rate else y * (1 / block.k)
        block.k, kinks = block.k * (exp(rate * y) if rate else 1), 0
        for at, strength in s.sources:
            if block.low[-1] < at[-1] < block.high[-1]:
                rise = resistance - float(Values(at)(resistance))
                kinks += where(y < float(at[-1]), 0, -strength / area * rise)
        parts[block] = [0] * 2 * number + [1, resistance] + [0] * (unknowns - 2 * number - 2)
        parts[block].append(kinks)

    def traces(face, block):
        at = Values(face.low)
        fluxes = (block.k * derivative(part, s.dim - 1) for part in parts[block])
        return np.array([list(map(at, parts[block])), list(map(at, fluxes))])

    rows, last = [], np.eye(unknowns + 1)[-1]
    for face in (face for face in s.faces if face.axis == s.dim - 1):
        (u, q), *other = (traces(face, block) for block in face.blocks)
        given = last * sum(strength for at, strength in s.sources if face.holds(at)) / area
        if other:
            drop = q / face.coefficient if face.kind == "contact" else 0
            rows += [u + drop - other[0][0], q - given - other[0][1]]
        elif face.kind == "dirichlet":
            rows.append(u - last * face.plain)
        else:
            rows.append(face.outward * q + face.coefficient * u - given)
    rows = np.array(rows)
    factors = np.append(np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=1e-13)[0], 1)
    for block in s.blocks:
        block.u = dot(factors.tolist(), parts[block])


def slab(s):
    """Sources anywhere, rings too, and data that jump, where K varies only from plane to plane.

    Nothing leaves through the sides, so the means over the planes solve a problem in one dimension.
    """
    last = s.dim - 1
    s.box([1] * last + [s.pick(1, 2, 2)])
    s.averaged, s.balanced, s.shear, s.kinds = True, True, False, ("outflow", "mean", "integral")
    if not s.revolved and s.chance(0.25):
        s.join(0)
    for face in s.outer:
        face.kind, face.plain = face.kind or ("neumann" if face.axis < last else None), 0
    s.conditions(*s.pick(["dirichlet"], ["dirichlet", "neumann", "convection"], ["neumann"]))
    ends = [face for face in s.faces if face.axis == last]
    for face in ends:
        if face.kind == "convection" or (face.kind == "cut" and s.chance(0.5)):
            face.kind, face.coefficient = face.kind.replace("cut", "contact"), s.between(0.3, 100)
    for block in s.blocks[1:]:
        block.k = s.between(0.03, 30)
    if ends[0].kind == "dirichlet" and s.chance(0.5):
        _heat_a_part(s, ends[0])
    free = [face for face in ends if face.kind not in ("dirichlet", "contact")]
    count = 2 if s.floating else s.pick(0, 1) if s.jumps else s.pick(1, 2)
    for _ in range(count):
        at = s.inside(s.pick(*s.blocks, *free))
        if s.outer[0].kind != "periodic" and s.chance(0.3):
            at[0] = s.breaks[0][s.pick(0, -1)]
        balance = -s.sources[0][1] if s.floating and s.sources else None
        if not any(np.array_equal(at, other) for other, _ in s.sources):
            s.sources.append((at, balance or s.signed(0.5, 5)))
        elif balance:
            s.sources.append((s.inside(), balance))
    _mean_profile(s, [s.pick(0, 0, s.signed(0.3, 2)) for _ in s.blocks])
    for face in ends:
        if face.kind != "dirichlet" and any(face.holds(at) for at, _ in s.sources):
            face.plain = 0


def _heat_a_part(s, face):
    """Give a face the value 0 up to some X1 and another beyond. ``plain`` is the mean."""
    edge, (low, high), height = float(s.inside(face)[0]), s.breaks[0][[0, -1]], s.signed(0.5, 3)
    power = 1 + s.revolved
    face.plain = float(height * (high**power - edge**power) / (high**power - low**power))
    face.extra, face.infinite = where(X[0] < edge, 0, height) - face.plain, True
    s.jumps.append(np.append(edge, face.low[1:]))


def modes(s):
    """A source or a ring between two cold plates, by the series of the cross-section's modes."""
    s.grid([s.ends(0), s.ends(1)])
    width, height = s.blocks[0].high
    at, strength = s.inside(margin=0.15), s.signed(0.5, 5)
    joined = not s.revolved and s.chance(0.6)
    at[0] = at[0] if joined else s.pick(at[0], at[0], 0.03 * width, width)
    s.sources.append((at, strength))
    s.reaction = s.pick(0, s.between(0.3, 30))
    s.velocity = s.pick(None, [0, s.signed(0.3, 5)])
    drift = s.velocity[1] / 2 if s.velocity else 0
    for face in s.outer:
        side = "periodic" if joined else "neumann"
        face.kind, face.plain = face.kind or ("dirichlet" if face.axis else side), 0

    def profile(y, eigenvalue, slope=False):
        """Green's function of -u'' + b u' + (c + eigenvalue) u, or its derivative."""
        rate = np.sqrt(eigenvalue + s.reaction + drift**2 + 1e-200)
        below = y < at[1]
        own, far = np.where(below, y, height - y), np.where(below, height - at[1], at[1])
        shared = np.exp(drift * (y - at[1]) - rate * np.abs(y - at[1])) / (2 * rate)
        shared *= np.expm1(-2 * rate * far) / np.expm1(-2 * rate * height)
        rise = -np.expm1(-2 * rate * own)
        return shared * (
            drift * rise + np.where(below, rate, -rate) * (2 - rise) if slope else rise
        )

    def probe(x):
        if s.revolved:
            waves = np.append(0, scipy.special.jn_zeros(1, 400)) / width
            shapes = [scipy.special.j0(waves * r) for r in (x[0], at[0], width)]
            factors = shapes[0] * shapes[1] / shapes[2] ** 2
        else:
            waves = np.arange(400) * np.pi / width * (1 + joined)
            factors = np.cos(waves * (x[0] - at[0])) + np.cos(waves * (x[0] + at[0])) * (not joined)
            factors *= np.where(waves > 0, 1, 0.5) * (1 + joined)
        return mean * factors @ profile(x[1], waves**2)

    mean = strength / _cross_section(s)
    slope = Tabulated(lambda x: mean * profile(x[..., 1], 0, True), [])
    s.fill(Tabulated(lambda x: mean * profile(x[..., 1], 0), [0, slope]))
    for x, sign in itertools.product((0, width, s.inside()[0]), (-1, 1)):
        y = at[1] + sign * s.between(0.04, 0.14) * height
        s.spots.append(np.array([x, y]))
    s.averaged, s.balanced, s.probe = True, True, probe
    s.kinds = ("outflow", "mean", "point", "point")


FAMILIES = {
    smooth: ["1", "2", "2", "2", "3", "1r", "2r"],
    anisotropic: ["2", "2", "2r"],
    peaks: ["1", "1r", "2", "2", "2r"],
    boundary_layers: ["1", "1", "2"],
    periodic: ["1", "2", "2", "2r"],
    layers: ["1", "1", "2", "2", "3", "1r", "2r"],
    corners: ["2", "2", "2"],
    sources: ["1", "1", "2", "2", "3", "2r"],
    images: ["2", "2r"],
    jumps: ["2", "2"],
    slab: ["2", "2r", "3"],
    modes: ["2", "2r"],
}
"""The dimensions of each, as often as they are drawn. With r it is a body of revolution."""
