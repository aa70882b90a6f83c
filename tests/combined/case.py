"""One seed's problem, and the files that state it."""

import json

import numpy as np

from combined.body import Body
from combined.equation import Equation
from combined.features import between, draw_features, pick
from combined.goals import Goals
from combined.mesh_file import draw_lines, mesh_text
from combined.symbols import Writer, X

LEVELS = {1: {13: 100}, 2: {1: 20, 2: 45, 3: 27, 6: 8}, 3: {1: 50, 2: 50}}
"""By dimension, the odds of each ``max_levels``. A level costs far more in 2D than in 1D."""
GOALS = {0: 8, 1: 47, 2: 38, 3: 7}
"""The odds of each number of goals."""
MAX_DOFS = 1500
THETA = 0.8
"""With this share of the estimate marked, a few levels go far."""
EARLIER_MESH = "earlier.msh"


def _toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(entry)}" for key, entry in value.items()) + " }"
    return json.dumps(value)


class Case:
    """A problem with its goals.

    Attributes:
        goals: By name. With none, the run is for the energy.
        pause: The number of levels after which the run is resumed, or None.
        earlier_goals: Those before the pause, if the mesh's point ``probe`` is moved during it.
            The resume must then be refused, or be right for the new point.
    """

    def __init__(self, seed):
        rng = np.random.default_rng([2, seed])
        self.seed = seed
        self.features = features = draw_features(seed)
        self.equation = Equation(features, Body(features, rng), rng)
        self._lines = draw_lines(features, rng)

        drawer = Goals(self.equation, rng)
        self.level = drawer.level.value
        count = pick(rng, GOALS)
        if features.dim > 1 and (features.curve or features.degree == "auto"):
            count = min(count, 1 + (rng.random() < 0.3))  # Here each takes seconds.
        self.goals = {f"g{index}": drawer.draw() for index in range(count)}
        self._tolerances = {name: drawer.tolerance(goal) for name, goal in self.goals.items()}
        levels = max(pick(rng, LEVELS[features.dim]), 1 + features.resume)
        self._adapt = {"max_levels": levels, "max_dofs": MAX_DOFS, "theta": THETA}
        if not self.goals:
            self._adapt["relative_tolerance"] = between(rng, 1e-2, 2e-1)

        self.pause = None
        self.earlier_goals = None
        if features.resume:
            self.pause = int(rng.integers(1, min(levels, 3)))
        points = [name for name, goal in self.goals.items() if goal.kind == "point"]
        self._probe = points[0] if points and features.resume and features.dim > 1 else None
        if self._probe and rng.random() < 0.25:
            self.earlier_goals = self.goals | {self._probe: drawer.point()}

    def names(self):
        """Return the names of its features and of its kinds of goals."""
        return [*self.features.names(), *sorted({goal.kind for goal in self.goals.values()})]

    def sections(self):
        """Return the tables of the problem file."""
        features = self.features
        equation = self.equation
        write = Writer()
        mesh = {"file": "mesh.msh", "axisymmetric": features.axisymmetric}
        sections = {
            "mesh": mesh,
            "equation": equation.stated(write),
            "boundary": equation.boundary(write),
            "method": {"name": features.method, "degree": features.degree},
            "adapt": self._adapt,
        }
        if features.curve not in (None, "high-order"):
            mesh["curves"] = {"right": write(X - equation.body.wall)}
        for name, goal in self.goals.items():
            table = {goal.kind: "probe" if name == self._probe else goal.place}
            if goal.weight is not None:
                table["weight"] = write(goal.weight)
            sections.setdefault("goals", {})[name] = table | self._tolerances[name]
        definitions = equation.units.definitions(nonlinear=features.law is not None)
        return sections | {"parameters": definitions | write.parameters}

    def write(self, folder):
        """Write the problem file and its mesh, and return the path of the former."""
        folder.mkdir(parents=True, exist_ok=True)
        for file, goals in ("mesh.msh", self.goals), (EARLIER_MESH, self.earlier_goals):
            if goals is not None:
                probe = goals[self._probe].place if self._probe else None
                (folder / file).write_text(mesh_text(self.equation, self._lines, probe))
        rows = [f"# Seed {self.seed}: {', '.join(self.names())}"]
        rows += [f"# {name} is {goal.truth.value}" for name, goal in self.goals.items()]
        for section, table in self.sections().items():
            rows += ["", f"[{section}]", *(f"{key} = {_toml(v)}" for key, v in table.items())]
        path = folder / "problem.toml"
        path.write_text("\n".join(rows) + "\n")
        return path
