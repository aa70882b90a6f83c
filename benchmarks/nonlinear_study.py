"""Try the guarantee and the estimated goals on seeded nonlinear problems with closed forms."""

import multiprocessing
import sys
from pathlib import Path

import numpy as np
from seeds import chosen_seeds, seed_parser

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from nonlinear_problems import FAMILIES, Trial, family_of, trial


def summarise(title: str, trials: dict[int, Trial]) -> bool:
    """Print what some trials found, and tell whether no claim was false."""
    false = [seed for seed, found in trials.items() if max(found.ratios, default=0) > 1]
    proven = [found.effectivity for found in trials.values() if found.guaranteed]
    goals = [(seed, *item) for seed, found in trials.items() for item in found.held.items()]
    missed = [(seed, name) for seed, name, ratio in goals if not ratio <= 1]
    claims = sum(len(found.ratios) for found in trials.values())
    print(f"{title}: {len(trials)} problems, {len(proven)} guaranteed on the last level")
    print(f"  {claims} claims, false on {false or 'none'}")
    if proven:
        print(
            "  last effectivity: median {:.2f}, 90% {:.2f}".format(*np.percentile(proven, [50, 90]))
        )
    print(f"  {len(goals)} estimated intervals, missed by {missed or 'none'}")
    print(f"  over 4 Newton steps on a later level: {sum(t.steps > 4 for t in trials.values())}")
    return not false


def main() -> bool:
    """Run the study, and tell whether no claim was false."""
    options, seeds = chosen_seeds(seed_parser(__doc__, FAMILIES, 500, auto=False), family_of)
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool:
        trials = dict(zip(seeds, pool.imap(trial, seeds)))
    for seed, found in trials.items():
        if found.failure:
            print(f"seed {seed} failed: {found.failure}")
    for family in FAMILIES:
        summarise(family, {seed: t for seed, t in trials.items() if family_of(seed) == family})
    return summarise("all", trials)


if __name__ == "__main__":
    sys.exit(not main())
