"""Try every guarantee on seeded problems whose data the first mesh does not resolve.

Set PYTHONPATH to another checkout to try that one. The exit status is 1 if a claim is false, or if
under 95% of the problems that meet the hypotheses converge with a guarantee.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from rough_problems import FAMILIES, Record, draw, family_of, trial
from seeds import chosen_seeds, results, seed_parser

NAMES = [family.__name__ for family in FAMILIES]
REQUIRED_SHARE = 0.95
LARGEST_DEFECT = 1e-4
COLUMNS: dict[str, Callable[[Record], float]] = {
    "problems": lambda record: 1,
    "false": lambda record: bool(record.false),
    "converged": lambda record: record.converged,
    "failed": lambda record: bool(record.exception),
    "levels": lambda record: record.levels,
    "guaranteed": lambda record: record.guaranteed_levels,
    "undecided": lambda record: record.undecided,
    "seconds": lambda record: record.seconds,
    "measuring": lambda record: record.measuring_seconds,
}


def complaints(record: Record) -> Iterator[str]:
    """Yield what went wrong in a trial."""
    if record.false:
        level, claim, ratio = max(record.false, key=lambda false: false[2])
        yield f"FALSE, {len(record.false)} claims; worst: {claim} by {ratio:.5g} on level {level}"
    if record.exception:
        yield f"FAILED after {record.levels} levels: {record.exception}"
    elif not record.converged and not record.broken:
        status = "unguaranteed" if record.status == "converged" else record.status
        yield f"UNCONVERGED, {status} at {record.dofs} unknowns. {' '.join(record.notes)}"


def study(seeds: list[int], processes: int, auto: bool) -> bool:
    """Print the trials that go wrong and a table, and tell whether the study is passed."""
    records = []
    for record in results(partial(trial, auto=auto), seeds, processes):
        records.append(record)
        for complaint in complaints(record):
            print(f"{record.seed} {record.family} ({record.setting}): {complaint}", flush=True)

    print(f"\n{'family':20}", *(f"{column:>10}" for column in COLUMNS))
    for name in [*NAMES, "total"]:
        if rows := [record for record in records if name in (record.family, "total")]:
            print(f"{name:20}", *(f"{sum(map(cell, rows)):10.0f}" for cell in COLUMNS.values()))
    false = sorted(record.seed for record in records if record.false)
    sound = [record.converged for record in records if not record.broken]
    print(f"\nFalse on {len(false)} of {len(records)} problems: {false or 'none'}")
    print(f"Converged and guaranteed on {sum(sound)} of the {len(sound)} that meet the hypotheses")
    return not false and sum(sound) >= REQUIRED_SHARE * len(sound)


def defect(seed: int) -> tuple[int, float]:
    """Return a seed, and how far its closed form is from solving its problem."""
    case = draw(seed)
    # With infinite energy there is no weak equation to test.
    return seed, 0 if case.sketch.broken == "Dirichlet jump" else case.defect()


def verify(seeds: list[int], processes: int) -> bool:
    """Print and tell whether the closed forms solve their problems."""
    defects = dict(results(defect, seeds, processes))
    wrong = sorted(seed for seed, size in defects.items() if not size <= LARGEST_DEFECT)
    for seed in wrong:
        print(f"{seed} {family_of(seed)}: the closed form has a defect of {defects[seed]:.1e}")
    print(f"The largest defect of {len(defects)} problems is {max(defects.values()):.1e}")
    return not wrong


def main() -> int:
    """Run the seeds that the command line names, and return the exit status."""
    parser = seed_parser(__doc__, NAMES, 2000)
    parser.add_argument("--verify", action="store_true", help="check the closed forms instead")
    options, chosen = chosen_seeds(parser, family_of)
    if options.verify:
        return int(not verify(chosen, options.processes))
    return int(not study(chosen, options.processes, options.auto))


if __name__ == "__main__":
    raise SystemExit(main())
