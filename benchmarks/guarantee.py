"""Try every guarantee on 500 seeded problems. Under mpirun, the ranks share the seeds."""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from random_problems import CLAIMS, trial

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("count", type=int, nargs="?", default=500)
parser.add_argument("--auto", action="store_true", help='take two levels with the degree "auto"')
options = parser.parse_args()
seeds = range(options.count)
trials = {}
for part in comm.allgather(
    {seed: trial(seed, options.auto) for seed in seeds[comm.rank :: comm.size]}
):
    trials |= part
violated = False
for claim in CLAIMS:
    shares = {seed: found[claim] for seed, found in trials.items() if claim in found}
    bad = [seed for seed, share in shares.items() if not share <= 1]
    violated |= bool(bad)
    if comm.rank == 0:
        print(
            f"{claim}: guaranteed on {len(shares)} of {len(trials)} problems; the closest uses "
            f"{max(shares.values()):.6f} of its bound; violated on {bad or 'none'}"
        )
raise SystemExit(violated)
