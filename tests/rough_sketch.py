"""The parts from which a problem on the unit box is written, in the coordinates X1, X2, X3."""

import numpy as np


class Sketch:
    """A solution ``u``, its ``gradient``, and the data that it solves, as formulas.

    ``form`` draws the shape of the formulas and ``random`` the numbers in them. The formulas are
    smooth but at ``planes`` (normal, offset), ``circles`` (centre, radius) and ``points`` (place,
    the size of the pieces that integrate it). ``bottom`` is a condition on X2 = 0 that the family
    insists on, with a formula of its own or None.
    """

    def __init__(self, dim, form, random):
        self.dim, self.form, self.random = dim, form, random
        self.axes = range(1, dim + 1)
        self.names = {}
        self.u, self.gradient = "0", ["0"] * dim
        self.diffusion, self.source = "1", "0"
        self.velocity, self.divergence, self.speed = None, "0", 0
        self.reaction = self.bottom = self.weight = self.broken = None
        self.all_dirichlet = False
        self.planes, self.circles, self.points = [], [], []

    def pick(self, *options):
        return options[self.form.integers(len(options))]

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def let(self, **names):
        self.names |= names

    def vector(self, name, values):
        self.names |= {f"{name}{i}": float(value) for i, value in zip(self.axes, values)}
        return self.each(name + "#")

    def each(self, formula):
        """Return the formula once for each axis, whose number replaces #."""
        return [formula.replace("#", str(i)) for i in self.axes]

    def sum(self, formula):
        return f"({' + '.join(self.each(formula))})"

    def solution(self, u, gradient, source="0"):
        self.u, self.source = u, source
        self.gradient = self.each(gradient) if isinstance(gradient, str) else gradient

    def direction(self):
        vector = self.random.normal(size=self.dim)
        return vector / np.linalg.norm(vector)

    def width(self, least=1e-4):
        self.let(w=(width := self.between(least, 1e-1)))
        return width

    def plane(self, *levels):
        """Name the distance s from a plane, with the normal n. The data are rough at its levels."""
        normal = self.pick(self.direction(), self.direction(), np.eye(self.dim)[0])
        offset = float(normal @ self.random.uniform(0.25, 0.75, self.dim))
        self.vector("n", normal)
        self.let(d=offset, s=self.sum("n#*X#") + " - d")
        self.planes += [(normal, offset + level) for level in levels]
        return normal

    def centre(self, finest, **fixed):
        """Name the vector D from a point, its length r, and the square rr."""
        drawn = self.random.uniform(0.15, 0.85, self.dim)
        place = np.array([fixed.get(f"X{i}", drawn[i - 1]) for i in self.axes], float)
        self.vector("p", place)
        self.names |= dict(zip(self.each("D#"), self.each("X# - p#")))
        self.let(rr=self.sum("D#^2"), r="abs(D1)" if self.dim == 1 else "sqrt(rr)")
        self.points.append((place, finest))
        return place

    def disc(self, radius):
        """Return the condition that holds in a disc."""
        self.let(rad=radius)
        self.circles.append((self.centre(radius / 2), radius))
        return self.pick("rr < rad^2", "r <= rad")

    def strip(self, half):
        self.let(half=half)
        self.plane(-half, half)
        return self.pick("abs(s) < half", "(s > -half) and (s < half)")

    def region(self):
        """Return the condition of a half space, a strip or a disc, and roughly its measure."""
        kind = self.pick("half", "strip", *["disc"] * 2 * (self.dim == 2))
        if kind == "half":
            self.plane(0)
            return "s < 0", 0.5
        size = self.between(1e-4 if self.dim == 1 else 1e-3, 0.2)
        return (self.strip(size), 2 * size) if kind == "strip" else (self.disc(size), 3 * size**2)

    def patch(self):
        """Name a piece of the bottom of width w, the angle it subtends, and a log of distances."""
        start, width = self.random.uniform(0.15, 0.75), self.width()
        self.let(a=start, E1="X1 - a", E2="X1 - a - w", far="E2^2 + X2^2")
        self.let(angle="atan2(w*X2, E1*E2 + X2^2)", ratio="ln((E1^2 + X2^2)/far)/2")
        self.points += [(np.array([end, 0]), width / 300) for end in (start, start + width)]
        self.planes += [(np.eye(2)[0], end) for end in (start, start + width)]

    def materials(self, inside, contrast):
        """Let K be one matrix where a condition holds and another elsewhere. Return the two."""
        inner = np.eye(self.dim) * self.between(1.5, contrast) ** self.random.choice([-1, 1])
        if self.dim == 1 or self.pick(True, False):
            self.let(k=inner[0, 0])
            self.diffusion = f"where({inside}, k, 1)"
        else:
            turn = np.linalg.qr(self.random.normal(size=inner.shape))[0]
            inner = turn * inner[0, 0] ** np.linspace(1, 0.5, self.dim) @ turn.T
            inner = (inner + inner.T) / 2
            self.diffusion = self.matrix(inner, f"where({inside}, {{k}}, {{identity}})")
        return inner, np.eye(self.dim)

    def matrix(self, values, formula):
        def entry(i, j):
            self.names[name := f"k{min(i, j)}{max(i, j)}"] = float(values[i - 1, j - 1])
            return formula.format(k=name, identity=int(i == j))

        return [[entry(i, j) for j in self.axes] for i in self.axes]

    def tilt(self):
        """Add a linear function to u, for constant K and no lower terms."""
        slopes = self.vector("G", self.direction() * self.between(0.1, 1))
        self.u += " + " + self.sum("G#*X#")
        self.gradient = [f"{part} + {slope}" for part, slope in zip(self.gradient, slopes)]

    def wave(self):
        """Let u be smooth."""
        vector = self.direction() * self.random.uniform(3, 4 if self.dim == 3 else 8)
        self.vector("W", vector)
        self.let(shift=self.random.uniform(0, 6), phase=self.sum("W#*X#") + " + shift")
        self.solution("sin(phase)", "W#*cos(phase)", self.sum("W#^2") + "*sin(phase)")
        return vector

    def react(self, reaction):
        self.reaction = reaction
        self.source += f" + ({reaction})*({self.u})"

    def convect(self, velocity, speed):
        self.velocity, self.speed = velocity, speed
        self.source += "".join(f" + ({b})*({g})" for b, g in zip(velocity, self.gradient))
