"""Time the standard cases against a small run, and five goals in one run against five runs."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np
from launch import REPEATS, python

ROOT = Path(__file__).parents[1]
STANDARD, SHARED = ROOT / "demos" / "standard", ROOT.parent / "shared" / "cases" / "engineering"
SMALL = "l_shape_load", "--set", "adapt.max_dofs=5000"

FIVE = {
    "chip": '{ mean = "chip" }',
    "spreader": '{ mean = "graphite" }',
    "skin": '{ mean = "fins" }',
    "tip": "{ point = [2, 20] }",
    "hottest": '{ maximum = "chip" }',
}


def solve(*arguments: object, ranks: int = 1) -> tuple[float, dict, float]:
    """Return a whole process's wall time, its last level, and the time of its levels."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        python(ranks, "-m", "dgapost", "solve", *arguments, "--no-report", "--out", folder)
        seconds = time.perf_counter() - started
        levels = json.loads(Path(folder, "result.json").read_text())["levels"]
    return seconds, levels[-1], sum(level["seconds"] for level in levels)


def cases() -> None:
    """Time each case in turn with the small run. The first round fills the cache."""
    files = {path.stem: (path,) for path in sorted(STANDARD.glob("*.toml"))}
    files |= {"well": ("well",), "lid_plate": ("lid_plate",)}
    # The reference folder has SPE10's data, and states two of the catalogue's cases its own way.
    others = (SHARED / f"{name}.toml" for name in ("spe10", "well", "lid_plate"))
    files |= {path.stem: (path,) for path in others if path.exists()}
    solid = files.pop("iso10211_case4")
    tasks = {"small run": SMALL, **files}
    rounds = [[solve(*task) for task in tasks.values()] for _ in range(REPEATS + 1)]
    medians = np.median([[run[0] for run in runs] for runs in rounds[1:]], axis=0)
    print("Whole processes on 1 rank, without a report")
    rows = [
        *zip(tasks, medians, (run[1] for run in rounds[-1])),
        ("iso10211_case4", *solve(*solid)[:2]),
    ]
    for name, seconds, last in rows:
        size = f"{last['level'] + 1:3d} levels {last['dofs']:8d} unknowns"
        print(f"  {name:18}{seconds:7.2f} s {seconds / medians[0]:6.2f} x {size}", flush=True)


def sharing(tolerance: float) -> None:
    """Compare one run for five goals of the heat sink with a run for each."""
    tables = [", ".join(f"{name} = {FIVE[name]}" for name in names) for names in (FIVE, *zip(FIVE))]
    common = ROOT / "demos" / "heat_sink.toml", "--set", f"adapt.tolerance={tolerance}", "--set"
    rounds = [[solve(*common, f"goals={{ {t} }}") for t in tables] for _ in range(REPEATS + 1)]
    times = np.median([[(run[0], run[2]) for run in runs] for runs in rounds[1:]], axis=0)
    whole, loop = times[0] / times[1:].sum(axis=0)
    print(
        f"Five goals to {tolerance:g}: {times[0, 0]:.1f} s, {whole:.2f} of five runs; "
        f"in the levels alone {loop:.2f}",
        flush=True,
    )


cases()
sharing(1e-2)
sharing(1e-3)
