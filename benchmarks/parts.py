"""Time five engineering parts to a proven answer, against NGSolve's answer with no bound.

    python benchmarks/parts.py [--repeats 3] [PART ...]

Whole processes run in turns on 2 cores, after one round that fills the caches. NGSolve's include
its meshing, and ours the files of the results, but no report. The memory is the peak of all ranks.
"""

import argparse
import contextlib
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean, median

import psutil
from launch import REPEATS, command_line

HERE = Path(__file__).resolve().parent
PARTS = "chip", "heat_sink", "pin_fins", "touch_sensor", "cold_plate"

_GLANCE = 0.05
"""The seconds between two looks at the memory."""


def _resident(process: psutil.Process) -> int:
    """Return the bytes of a process and its children, or 0 if one has just ended."""
    with contextlib.suppress(psutil.Error):
        return sum(p.memory_info().rss for p in (process, *process.children(recursive=True)))
    return 0


def measured(command: list[str]) -> tuple[float, float, str]:
    """Return a command's seconds, its peak in GB, and its output."""
    started = time.perf_counter()
    peak = 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output)
        while process.poll() is None:
            peak = max(peak, _resident(process))
            with contextlib.suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                process.wait(_GLANCE)
        seconds = time.perf_counter() - started
        output.seek(0)
        return seconds, peak / 1e9, output.read()


def ours(part: str) -> tuple[float, float, str]:
    """Return the seconds, the peak and the answer of ``dgapost solve``."""
    with tempfile.TemporaryDirectory() as folder:
        options = "--out", folder, "--overwrite", "--no-report", "--quiet"
        problem = HERE / "parts" / f"{part}.toml"
        seconds, peak, _ = measured(command_line(2, "-m", "dgapost", "solve", problem, *options))
        result = json.loads(Path(folder, "result.json").read_text())
    (goal,) = result["levels"][-1]["goals"].values()
    proof = "proven" if goal["guaranteed"] else "NOT PROVEN"
    return seconds, peak, f"[{goal['lower']:.5g}, {goal['upper']:.5g}] {proof}, {result['status']}"


def rival(part: str) -> tuple[float, float, str]:
    """The same for NGSolve."""
    seconds, peak, output = measured(command_line(1, HERE / "with_ngsolve_parts.py", part))
    return seconds, peak, f"{json.loads(output.splitlines()[-1])['value']:.5g}"


def main() -> None:
    """Print a line for each part and program, and a ratio where ours converged with a proof."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--repeats", type=int, default=REPEATS)
    options = parser.parse_args()
    has_rival = importlib.util.find_spec("ngsolve") is not None
    if not has_rival:
        print("NGSolve is not installed, so there are no ratios.", file=sys.stderr)
    ratios = []
    for part in options.parts:
        programs = {"dgapost": ours} | ({"NGSolve": rival} if has_rival and part in PARTS else {})
        ours(part)
        rounds = [[run(part) for run in programs.values()] for _ in range(options.repeats)]
        times = []
        for name, runs in zip(programs, zip(*rounds)):
            seconds, peaks, answers = zip(*runs)
            times.append(median(seconds))
            print(f"{part:14}{name:9}{times[-1]:6.1f} s{max(peaks):6.2f} GB  {answers[-1]}")
        if len(times) == 2 and rounds[-1][0][2].endswith(" proven, converged"):
            ratios.append(times[0] / times[1])
            print(f"{part:14}{'ratio':9}{ratios[-1]:6.2f}", flush=True)
    if ratios:
        print(f"The geometric mean of the {len(ratios)} ratios is {geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main()
