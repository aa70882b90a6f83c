"""From local units to the user's: x = origin + length X, u = offset + amplitude V, and K."""

import numpy as np
from formulas import PRECISE, Number

from combined.features import between, one_of

STEFAN_BOLTZMANN = 5.670374419e-8
SURVEY = {1: [5e6], 2: [5e5, 5e6], 3: [5e5, 5e6, 1e3]}
"""Eastings and northings, as on a map."""
LENGTHS = {"ordinary": (-7, 7), "survey": (0, 8), "nanometres": (-31, -26)}
"""The range of the length's power of 2."""
SIGNS = {"tiny": -1, "huge": 1}
POWERS = [200, 200, 90, 70, 40]
"""Of 10. At 200 the squares leave the range of floats, and at the others only higher powers do."""


class Units:
    """The scales. ``reach`` is the largest size of V."""

    def __init__(self, features, body, reach, rng):
        # With few bits in the length, the file holds each straight side exactly.
        length = rng.integers(16, 32) / 16 * 2.0 ** rng.integers(*LENGTHS[features.position])
        self.origin = length * rng.integers(-2, 3, body.dim) * (rng.random() < 0.5)
        if features.position == "survey":
            self.origin = np.array(SURVEY[body.dim])
        if body.bore is not None:
            self.origin[0] = body.bore * length

        amplitude = one_of(rng, [-1, 1]) * between(rng, 1e-3, 1e3)
        conductivity = between(rng, 1e-3, 1e3)
        offset = amplitude * rng.normal() * one_of(rng, [0, 1, 30])
        if features.size == "offset":
            amplitude = one_of(rng, [-1, 1]) * between(rng, 1, 10) / reach
            offset = 1e8
        word, _, what = features.size.partition(" ")
        factor = 10.0 ** (SIGNS[word] * one_of(rng, POWERS)) if what else 1
        if what == "u":
            amplitude *= factor
            offset *= factor
        if what == "K":
            conductivity *= factor
        if features.law == "radiation":
            offset = rng.uniform(400, 1200)
            amplitude = offset * rng.uniform(0.05, 0.4) / reach
            conductivity = length * 4 * STEFAN_BOLTZMANN * offset**3 * between(rng, 0.1, 10)

        self.length = Number(length)
        self.amplitude = Number(amplitude)
        self.conductivity = Number(conductivity)
        self.offset = Number(0 if features.floating else offset)
        self._revolved = body.bore is not None

    def definitions(self, nonlinear):
        """Return the parameters that give the local coordinates, and the local unknown."""
        parameters = {"length": self.length.value}
        for axis, (name, origin) in enumerate(zip("xyz", self.origin)):
            parameters[f"origin_{name}"] = float(origin)
            parameters[f"s{axis + 1}"] = f"({name} - origin_{name})/length"
        if nonlinear:
            parameters["offset"] = self.offset.value
            parameters["amplitude"] = self.amplitude.value
            parameters["v"] = "(u - offset)/amplitude"
        return parameters

    def stated(self, points):
        """Return the user's coordinates of local points, rounded."""
        return self.origin + self.length.value * np.asarray(points)

    def local(self, point):
        """Return the local coordinates of one of the user's points, with no rounding."""
        return [(PRECISE.mpf(x) - o) / self.length.value for x, o in zip(point, self.origin)]

    def measure(self, dim):
        """Return the unit of an integral over so many dimensions of the mesh."""
        return PRECISE.mpf(self.length.value) ** (dim + self._revolved)

    def energy(self):
        """Return the unit of the energy norm."""
        square = self.conductivity.value * self.measure(len(self.origin) - 2)
        return abs(self.amplitude.value) * PRECISE.sqrt(square)
