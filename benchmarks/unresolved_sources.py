"""The effectivity of ``error-dominated`` on sources that the mesh does not resolve. On one rank."""

import sys
from collections.abc import Iterator
from pathlib import Path

import dgapost

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import rough_sources as sources

KAPPAS = 1, 1e1, 1e2, 1e3, 1e4, 1e6
SETTINGS = {"method": dgapost.Method("conforming"), "estimator": "error-dominated"}

# Each kind: functions of tests/rough_sources.py with their arguments, and the unknowns to adapt to.
KINDS = {
    "Waves on tagged facets": [("on_facets", (4, m), 0) for m in (3, 8, 41, 400)],
    "Waves as Neumann data": [("on_boundary", a, 0) for a in [(4, 17), (2, 9, 3), (2, 40, 3)]],
    "Steps, slits and peaks along a line": [
        ("profile", (4, name, at), 0) for name in sources.PROFILES for at in (0.3, 0.5)
    ],
    "Lines and planes through cells": [
        *(("through_cells", a, 0) for a in [(8,), (8, 12), (4, 150), (8, 1, 2, 0.501), (3, 1, 3)]),
        *(("curve", (4, shape), 0) for shape in ("slanted", "round")),
    ],
    "Ridges": [("ridge", (4, 1e-2), 0), ("ridge", (4, 1e-5), 0), ("front", (4, 1e-4, 0.3), 0)],
    "Fast sources": [
        *(("fast", a, 0) for a in [(8, 10), (8, 16), (8, 40), (4, 200), (8, 40, 2, 1)]),
        *(("fast", (n, m, 3), 0) for n, m in [(3, 6), (2, 4), (2, 9)]),
    ],
    "Adaptive meshes": [
        ("on_facets", (2, 23), 3000),
        ("through_cells", (4,), 200),
        ("fast", (4, 20), 1000),
    ],
}


def effectivities(name: str, arguments: tuple, dofs: int) -> Iterator[float]:
    """Yield those of each kappa and level."""
    adapt = dgapost.Adapt(max_dofs=dofs) if dofs else dgapost.Adapt(max_levels=1)
    for kappa in KAPPAS:
        problem, domain = getattr(sources, name)(kappa, *arguments)
        for step in dgapost.iterate(problem, domain, adapt=adapt, **SETTINGS):
            error = step.error or sources.profile_error(step, kappa, *arguments[1:])
            yield step.estimate.total / error


for kind, cases in KINDS.items():
    print(kind)
    for case in cases:
        found = list(effectivities(*case))
        low, high = min(found), max(found)
        title = f"{case[0]}{case[1]}"
        print(f"  {title:36}{low:5.2f} to {high:5.2f}, a factor of {high / low:.2f}", flush=True)
