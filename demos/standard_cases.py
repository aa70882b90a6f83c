"""Standard cases of heat flow and electrostatics, each a problem file with its goals.

The standards themselves were not opened. docs/validation.md says where each value comes from.
"""

import math
from pathlib import Path

from common import above, below, check, show, small

import dgapost

FOLDER = Path(__file__).with_name("standard")

# For each goal: the published value, and how far that may be from the truth.
ANSWERS = {
    "nafems_t4": {"edge": (18.2538, 1e-4), "centre": (28.319960, 1e-6)},
    "contact": {"flow": (1 / 3, 0)},
    "iso10211_case2": {
        "heat_loss": (9.5, 0.1),
        "A": (7.1, 0.1),
        "D": (6.3, 0.1),
        "G": (16.3, 0.1),
        "coldest_inside": (16.8, 0.1),
    },
    "nafems_t2": {"end": (927.00395, 1e-5)},
    "nafems_cylinder": {"probe": (332.97051, 1e-5), "cooling": (1200 * math.pi, 0)},
    "coax_square": {"capacitance": (10.2340925694, 1e-10)},
    "coax_round": {"capacitance": (2 * math.pi / math.log(3.5), 0)},
    "torsion_circle": {"goal": (math.pi / 2, 0)},
    "motz": {"goal": (401.162453745, 1e-9)},
    "well": {"drawdown": (0.07016086, 1e-8)},
    "lid_plate": {"average": (25, 0), "centre": (25, 0)},
    "iso10211_case4": {"heat_loss": (0.540, 0.001), "warmest_outside": (0.805, 0.005)},
}

if __name__ == "__main__":
    for name in list(ANSWERS)[: 3 if small(__doc__) else None]:
        path = FOLDER / f"{name}.toml"
        step = dgapost.solve(**dgapost.load(path if path.exists() else name))
        show(f"{name}: {step.status} with {step.dofs} unknowns")
        for goal, found in (step.goals or {"goal": step.goal}).items():
            value, slack = ANSWERS[name][goal]
            kind = "proven" if found.guaranteed else "estimated"
            ends = f"[{below(found.lower, 10)}, {above(found.upper, 10)}]"
            check(
                f"{goal} lies in {ends}, {kind}, at {value:.10g}",
                step.status == "converged" and found.lower - slack <= value <= found.upper + slack,
            )
