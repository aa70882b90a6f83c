"""The measured peak memory of one level over the need that dgapost foresees. Linux, one rank."""

import gc
from pathlib import Path

import dgapost
from dgapost.adapt.selection import pipeline_of
from dgapost.memory import limits

FLOW, DIRECT = "equation.velocity=[1, 0.5]", "solver.pc_type=cholesky"
CASES = [
    ("unit_interval", 100_000, "sipg", 4, "sharp"),
    ("unit_square", 250, "sipg", 1, "residual"),
    ("unit_square", 250, "sipg", 1, "flux"),
    ("unit_square", 200, "sipg", 1, "sharp"),
    ("unit_square", 200, "sipg", 1, "sharp", "goal.weight=1"),
    ("unit_square", 110, "sipg", 1, "sharp", FLOW),
    ("unit_square", 200, "sipg", 1, "schoetzau-zhu", FLOW),
    ("unit_square", 70, "sipg", 4, "sharp"),
    ("unit_square", 120, "sipg", 1, "residual", DIRECT),
    ("unit_square", 150, "bsdg", 1, "residual"),
    ("unit_square", 300, "conforming", 1, "error-dominated"),
    ("unit_square", 100, "conforming", 4, "residual", DIRECT),
    ("unit_cube", 20, "sipg", 1, "sharp"),
    ("unit_cube", 9, "sipg", 3, "residual"),
    ("unit_cube", 12, "sipg", 1, "residual", DIRECT),
    ("unit_cube", 13, "conforming", 3, "sharp"),
    ("unit_cube", 18, "conforming", "auto", "sharp", "goals.p.point=[0.4, 0.45, 0.5]"),
    ("unit_cube", 10, "conforming", 3, "residual", DIRECT),
]


def peak_and_need(shape: str, n: int, *settings: str) -> tuple[float, float]:
    """Return the growth of this process during one level, and the model's figure."""
    gc.collect()
    limits.release()
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = limits.resident()
    case = dgapost.load("l_shape_load", f"mesh={{shape = '{shape}', n = {n}}}", *settings)
    pipeline, plan = pipeline_of(case, case["estimator"])
    cells = pipeline.step(plan).cells
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return 1024 * int(peak) - before, pipeline.need(cells, plan.degrees)


for shape, n, method, degree, estimator, *more in CASES:
    settings = f"method.name={method}", f"method.degree={degree}", f"estimator.name={estimator}"
    peak_and_need(shape, 1, *settings, *more)  # Compiles.
    peak, need = peak_and_need(shape, n, *settings, *more)
    title = " ".join([shape, method, str(degree), estimator, *more])
    print(f"{title:68}{peak / 1e6:5.0f} MB, {peak / need:.2f} of the model", flush=True)
