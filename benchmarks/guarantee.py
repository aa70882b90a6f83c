"""Try every guarantee on 500 seeded problems. Under mpirun, the ranks share the seeds."""

import sys
from pathlib import Path

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from random_problems import CLAIMS, trial

comm = MPI.COMM_WORLD
seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
trials = {}
for part in comm.allgather({seed: trial(seed) for seed in seeds[comm.rank :: comm.size]}):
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
