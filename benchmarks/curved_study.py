"""Try the bounds and the goals' intervals on seeded problems with curved domains.

Set PYTHONPATH to another checkout to try that one. The exit status is 1 if a guarantee is false, a
run fails, or a last level's estimate has no guarantee.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from curved_problems import FAMILIES, Record, family_of, trial
from rough_data import results
from seeds import chosen_seeds, seed_parser

GOALS = ("integral", "mean", "outflow", "point")


def _proven(records: list[Record], wanted: Callable[[str], bool]) -> list[float]:
    return [x for r in records for _, name, proven, x in r.claims if proven and wanted(name)]


def _goals(records: list[Record]) -> list[float]:
    return _proven(records, lambda name: name.startswith(GOALS))


def _bounds(records: list[Record]) -> list[float]:
    return _proven(records, lambda name: name == "estimate")


def _levels(records: list[Record], kind: str) -> int:
    """Count the levels with an entry in one of a record's lists."""
    return sum(len({entry[0] for entry in getattr(record, kind)}) for record in records)


COLUMNS: dict[str, Callable[[list[Record]], object]] = {
    "problems": len,
    "failed": lambda records: sum(record.exception is not None for record in records),
    "levels": lambda records: sum(record.levels for record in records),
    "false": lambda records: _levels(records, "false"),
    "unproven": lambda records: _levels(records, "unguaranteed"),
    "bounds": lambda records: len(_bounds(records)),
    "worst bound": lambda records: f"{max(_bounds(records), default=0):.4f}",
    "intervals": lambda records: len(_goals(records)),
    "worst one": lambda records: f"{max(_goals(records), default=0):.4f}",
    "seconds": lambda records: f"{sum(record.seconds for record in records):.0f}",
}


def complaints(record: Record) -> Iterator[str]:
    """Yield what went wrong in a trial."""
    for word, claims in ("FALSE", record.false), ("MISSED", record.missed):
        for level, name, ratio in claims:
            yield f"{word}, {name} by {ratio:.7g} on level {level}"
    if record.exception:
        yield f"FAILED after {record.levels} levels: {record.exception}"
    levels = defaultdict(list)
    for level, name, notes in record.unguaranteed:
        levels[name, " ".join(notes)].append(level)
    for (name, notes), found in levels.items():
        yield f"UNGUARANTEED, {name} on the levels {found} of {record.levels}: {notes}"


def summary(records: list[Record]) -> bool:
    """Print the table, and tell whether the study is passed."""
    groups = {name: [record for record in records if record.family == name] for name in FAMILIES}
    print(f"\n{'family':12}", *(f"{column:>11}" for column in COLUMNS))
    for name, rows in [*groups.items(), ("total", records)]:
        if rows:
            print(f"{name:12}", *(f"{cell(rows)!s:>11}" for cell in COLUMNS.values()))
    print("\nworst bound: the error over its guaranteed estimate. Over 1 is false.")
    print("worst one: the truth's distance from an interval's middle, over half the width.")
    print("unproven: the levels on which the estimate or a goal has no guarantee.")
    faults = {
        "False": [record.seed for record in records if record.false],
        "Failed": [record.seed for record in records if record.exception],
        "No guaranteed estimate at the end": [r.seed for r in records if not r.ends_guaranteed],
    }
    for title, seeds in faults.items():
        print(f"{title}: {sorted(seeds) or 'none'}")
    return not any(faults.values())


def main() -> int:
    """Run the seeds that the command line names, and return the exit status."""
    options, chosen = chosen_seeds(seed_parser(__doc__, FAMILIES, 300), family_of)
    records = []
    for record in results(partial(trial, auto=options.auto), chosen, options.processes):
        records.append(record)
        for complaint in complaints(record):
            print(f"{record.seed} {record.family} ({record.setting}): {complaint}", flush=True)
    return int(not summary(records))


if __name__ == "__main__":
    raise SystemExit(main())
