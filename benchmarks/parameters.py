"""Time a loop over the values of a parameter, against the same runs when they share nothing.

The values are solved in a row, then each with no program or kernel from another, and the first
also in a process of its own. All kernels are on disk already, and the times are the processor's.
"""

import resource
import sys
import time

import numpy as np
from launch import python

import dgapost
from dgapost.calculus import reuse

VALUES = np.linspace(1.05, 2, 20)
CASES = {
    "Linear, with a goal": ("k", 2, {"goal": dgapost.Goal()}),
    'Linear, with "auto"': ("k", "auto", {}),
    "Nonlinear, with a goal": ("k + u^2", 2, {"goal": dgapost.Goal()}),
}


def seconds(case: str, k: float) -> float:
    """Solve a case on three levels, and return the time."""
    diffusion, degree, aims = CASES[case]
    problem = dgapost.Problem(diffusion=diffusion, source="1 + sin(k*x)", parameters={"k": k})
    settings = {"method": dgapost.Method(degree=degree), "adapt": dgapost.Adapt(max_levels=3)}
    started = time.process_time()
    dgapost.solve(problem, dgapost.shape("l_shape", 2), **settings, **aims)
    return time.process_time() - started


def sharing_nothing(case: str, k: float) -> float:
    """The same, with all that earlier runs have left forgotten."""
    reuse.TRANSLATIONS = reuse.Translations()
    return seconds(case, k)


def in_a_process(case: str) -> float:
    """Return the time of a process that solves for one value, with its imports."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    python(1, __file__, case)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    """Print the mean time of a value in the loop, and its share of the other two."""
    print(f"{'':24}{'in a loop':>11}{'of a first run':>16}{'of a process':>14}")
    for case in CASES:
        for k in VALUES[0], VALUES[-1]:  # These fill the cache on disk.
            seconds(case, k)
        reuse.TRANSLATIONS = reuse.Translations()
        looped = np.mean([seconds(case, k) for k in VALUES])
        first = np.mean([sharing_nothing(case, k) for k in VALUES])
        shares = f"{looped / first:16.2f}{looped / in_a_process(case):14.2f}"
        print(f"{case:24}{looped:9.2f} s{shares}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        seconds(sys.argv[1], VALUES[0])
    else:
        main()
