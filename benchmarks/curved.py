"""Time a level on a disc against one on its polygon, and measure the rates on curved domains."""

import sys
from pathlib import Path

import numpy as np
from launch import REPEATS

import dgapost
from dgapost import Adapt, Dirichlet, Goal, Method, Problem

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from curved_meshes import ellipse, high_order

RUNS = {
    "sipg, degree 1": (Method("sipg", 1), None, 25),
    "sipg, degree 2": (Method("sipg", 2), None, 20),
    "sipg, degree 4": (Method("sipg", 4), None, 10),
    "conforming, degree 2": (Method("conforming", 2), None, 30),
    "sipg, degree 2, a goal": (Method("sipg", 2), Goal(), 20),
    "sipg, degree 2, small": (Method("sipg", 2), None, 6),
}
"""The method, the goal, and the rings of cells in the first mesh."""


def third_level(domain: dgapost.Domain, method: Method, goal: Goal | None) -> dict:
    """Return the record of the second uniform refinement, which compiles nothing."""
    adapt = Adapt(marking="uniform", max_levels=3, max_dofs=10**7)
    step = dgapost.solve(Problem(source=1), domain, method=method, goal=goal, adapt=adapt)
    return step.history[-1]


def costs() -> None:
    """Print the median ratio of the times, with the three domains in turns."""
    print("A level on a disc over one on its polygon: by mesh.curves, and of second order")
    for name, (method, goal, rings) in RUNS.items():
        shape = ellipse(rings=rings)
        domains = (
            shape.domain,
            dgapost.with_curves(*shape),
            dgapost.from_dolfinx(high_order(2, 2, rings)),
        )
        rounds = [[third_level(domain, method, goal) for domain in domains] for _ in range(REPEATS)]
        times = np.median([[level["seconds"] for level in levels] for levels in rounds], axis=0)
        size = f"{rounds[0][0]['dofs']:8d} unknowns {times[0]:6.2f} s"
        print(
            f"  {name:24}{size} {times[1] / times[0]:6.2f} {times[2] / times[0]:6.2f}", flush=True
        )


def rates(name: str, problem: Problem, domain: dgapost.Domain, levels: int) -> None:
    """Print each degree's order in h on the last uniform refinement, and its effectivities."""
    print(f"On {name}: the order, and the effectivity on each level")
    for degree in 1, 2, 3, 4:
        adapt = Adapt(marking="uniform", max_levels=levels, max_dofs=10**7)
        history = dgapost.solve(problem, domain, method=Method("sipg", degree), adapt=adapt).history
        order = np.log2(history[-2]["error"] / history[-1]["error"])
        ratios = " ".join(f"{level['effectivity']:.3f}" for level in history)
        proven = all(level["guaranteed"] for level in history)
        print(f"  degree {degree}: {order:.2f}  {ratios}  guaranteed: {proven}", flush=True)


costs()
held = Problem(exact="(1 - x^2 - y^2)*exp(x)*cos(y)", boundary={"rim": Dirichlet(0)})
rates("a disc", held, dgapost.with_curves(*ellipse()), 5)
rates(
    "a second-order ball",
    Problem(exact="sin(x + 2*y)*exp(z)"),
    dgapost.from_dolfinx(high_order(3, 2, 1)),
    3,
)
