"""What the timed programs share: their arguments, their clock and their report."""

import argparse
import contextlib
import json
import math
import resource
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

L_SHAPE_INTEGRAL = 0.2140758026867
"""The middle of the interval from ``benchmarks/sharpness.py``."""

EPS = 1e-6
"""The diffusion of the case ``convection``."""


def arguments() -> argparse.Namespace:
    """Return the case to run, and when to stop."""
    parser = argparse.ArgumentParser()
    parser.add_argument("case", choices=["l_shape", "fichera", "convection"])
    parser.add_argument("degree", type=int)
    parser.add_argument("dofs", type=int, help="stop at so many unknowns")
    parser.add_argument("--error", type=float, default=0, help="stop at this true error")
    parser.add_argument("--variant", default="")
    return parser.parse_args()


def load_error(integral: float) -> float:
    """Return the error of a symmetric method on the L-shape, in the norm of its own form."""
    return math.sqrt(abs(L_SHAPE_INTEGRAL - integral))


class Clock:
    """Adds up the time of each stage. Measuring the true error is not timed."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.stages = options, Counter()
        self.levels: list[dict[str, Any]] = []

    @contextlib.contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        """Time a block."""
        started = time.perf_counter()
        yield
        self.stages[stage] += time.perf_counter() - started

    def done(self, dofs: int, error: float, **more: Any) -> bool:
        """Record a level, and tell whether it is the last."""
        seconds = sum(self.stages.values())
        self.levels.append({"dofs": dofs, "error": error, "seconds": seconds, **more})
        return dofs >= self.options.dofs or error <= self.options.error

    def report(self, comm: Any = None) -> None:
        """Print the levels, the stages and the peak memory of all ranks, as JSON."""
        peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak = peak if comm is None else comm.allreduce(peak)
        if comm is None or comm.rank == 0:
            print(json.dumps({"levels": self.levels, "stages": self.stages, "peak": peak}))
