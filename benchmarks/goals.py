"""Try the intervals of all kinds of goals on seeded problems whose true values are known.

Set PYTHONPATH to another checkout to try that one. The exit status is 1 if a guarantee is false, a
run fails, or under 99% of the estimated intervals hold the truth on their last level.
"""

import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from goal_problems import FAMILIES, Outcome, Record, family_of, trial
from rough_data import results
from seeds import chosen_seeds, seed_parser

NAMES = [family.__name__ for family in FAMILIES]
REQUIRED_SHARE = 0.99


def _share(flags: list[bool]) -> str:
    return f"{sum(flags) / len(flags):.1%}" if flags else "-"


def _worst(ratios: list[float]) -> str:
    return f"{max(ratios):.2f}" if ratios else "-"


def _proven(goals: list[Outcome]) -> list[float]:
    """Return how much of its interval each guaranteed claim uses."""
    return [claim.used for goal in goals for claim in goal.claims if claim.guaranteed]


def _estimated(goals: list[Outcome]) -> list[float]:
    """Return the same for the goals that end with an estimate, on their last level."""
    return [goal.claims[-1].used for goal in goals if not goal.claims[-1].guaranteed]


COLUMNS: dict[str, Callable[[list[Outcome]], object]] = {
    "goals": len,
    "proven": lambda goals: _share([goal.claims[-1].guaranteed for goal in goals]),
    "converged": lambda goals: _share([goal.met for goal in goals]),
    "claims": lambda goals: len(_proven(goals)),
    "false": lambda goals: sum(not used <= 1 for used in _proven(goals)),
    "worst": lambda goals: _worst(_proven(goals)),
    "estimated": lambda goals: len(_estimated(goals)),
    "hold": lambda goals: _share([used <= 1 for used in _estimated(goals)]),
    "worst one": lambda goals: _worst(_estimated(goals)),
}


def complaints(record: Record) -> Iterator[str]:
    """Yield what went wrong in a trial."""
    for name, level, ratio in record.false:
        kind = record.goals[name].kind if name in record.goals else "bound"
        yield f"FALSE, {name} ({kind}) by {ratio:.5g} on level {level}"
    for name, ratio in record.missed:
        yield f"MISSED, {name} ({record.goals[name].kind}) by {ratio:.5g}"
    if record.exception:
        yield f"FAILED: {record.exception}"
    for name, goal in record.goals.items():
        if goal.stalled:
            widths = " ".join(f"{claim.width:.1e}" for claim in goal.claims)
            yield f"STALLED, {name} ({goal.kind}), with the widths {widths}"


def summary(records: list[Record]) -> bool:
    """Print the tables, and tell whether the study is passed."""
    goals = [(r.family, goal) for r in records for goal in r.goals.values() if goal.claims]
    by_family, by_kind = defaultdict(list), defaultdict(list)
    for family, goal in goals:
        by_family[family].append(goal)
        by_kind[goal.kind].append(goal)
    every = [goal for _, goal in goals]
    for title, groups in ("family", by_family), ("goal", by_kind):
        print(f"\n{title:22}", *(f"{column:>9}" for column in COLUMNS))
        for name, rows in [*sorted(groups.items()), ("total", every)]:
            print(f"{name:22}", *(f"{cell(rows)!s:>9}" for cell in COLUMNS.values()))
    print("\nworst: the truth's distance from the middle, over half the width. Over 1 is a miss.")

    false = sorted(record.seed for record in records if record.false)
    failed = sorted(record.seed for record in records if record.exception)
    held = [used <= 1 for used in _estimated(every)]
    early = [c.used <= 1 for goal in every for c in goal.claims if not c.guaranteed]
    energies = [ratio for record in records for _, ratio in record.energy]
    print(f"False on {len(false)} of {len(records)} problems: {false or 'none'}")
    print(f"Failed on {len(failed)}: {failed or 'none'}")
    print(f"Estimates hold on the last level: {sum(held)} of {len(held)}", end="; ")
    print(f"on any level: {sum(early)} of {len(early)}")
    print(f"Energy bounds: {len(energies)}, with error / bound at most {_worst(energies)}")
    print(f"Claims within round-off: {sum(not c.decided for g in every for c in g.claims)}")
    print(f"Processor time, less the compiler's: {sum(r.seconds for r in records):.0f} s")
    return not false and not failed and sum(held) >= REQUIRED_SHARE * len(held)


def kept(path: Path | None) -> dict[int, Record]:
    """Return the records that earlier runs have appended to a file."""
    records = []
    if path and path.exists():
        with path.open("rb") as file:
            while file.peek(1):
                records.append(pickle.load(file))
    return {record.seed: record for record in records}


def study(seeds: list[int], processes: int, path: Path | None, auto: bool) -> bool:
    """Print the trials that go wrong and the tables, and tell whether the study is passed."""
    records = kept(path)
    job = partial(trial, auto=auto)
    for record in results(job, [seed for seed in seeds if seed not in records], processes):
        records[record.seed] = record
        if path:
            with path.open("ab") as file:
                pickle.dump(record, file)
        for complaint in complaints(record):
            print(f"{record.seed} {record.family} ({record.setting}): {complaint}", flush=True)
    return summary([records[seed] for seed in seeds])


def main() -> int:
    """Run the seeds that the command line names, and return the exit status."""
    parser = seed_parser(__doc__, NAMES, 1000)
    parser.add_argument("--keep", type=Path, help="append each result to this file, and reuse them")
    options, chosen = chosen_seeds(parser, family_of)
    return int(not study(chosen, options.processes, options.keep, options.auto))


if __name__ == "__main__":
    raise SystemExit(main())
