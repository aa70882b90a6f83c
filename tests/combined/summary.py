"""The tables of many records, and whether the study is passed."""

import itertools
import re
from collections import Counter, defaultdict

REQUIRED_SHARE = 0.99
"""Of the converged estimated intervals, so many must hold the truth."""
NARROW = {"layer", "narrow source", "narrow wall data", "film or step in K"}


def _guaranteed(records):
    return [claim for record in records for claim in record.guaranteed]


def _estimated(records):
    return [claim for record in records for claim in record.estimated]


def _wrong(claims):
    return sum(not claim.holds for claim in claims)


COLUMNS = {
    "problems": len,
    "converged": lambda records: sum(record.status == "converged" for record in records),
    "proven": lambda records: sum(record.proven for record in records),
    "refused": lambda records: sum(record.status == "refused" for record in records),
    "claims": lambda records: len(_guaranteed(records)),
    "false": lambda records: _wrong(_guaranteed(records)),
    "estimates": lambda records: len(_estimated(records)),
    "missed": lambda records: _wrong(_estimated(records)),
    "seconds": lambda records: round(sum(record.seconds for record in records)),
}


def complaints(record):
    """Return a line for each thing in a record that is worth a look."""
    lines = record.faults() + [f"MISSED: {c.text}" for c in record.estimated if not c.holds]
    return lines + ["OUT OF TIME"] * (record.status == "out of time")


def _row(title, cells):
    return f"{title:20}" + "".join(f"{cell:>10}" for cell in cells)


def _by_feature(records):
    names = sorted({name for record in records for name in record.features}, key=str.lower)
    yield _row("feature", COLUMNS)
    for name in [*names, "all"]:
        rows = [record for record in records if name in (*record.features, "all")]
        yield _row(name, [cell(rows) for cell in COLUMNS.values()])
    yield "proven: the energy bound of the answer is guaranteed. claims: guaranteed, on all levels."
    yield "estimates: the intervals with no guarantee in the answers of converged runs."

    met = {frozenset(pair) for r in records for pair in itertools.combinations(r.features, 2)}
    yield f"\nPairs of features that meet in a problem: {len(met)}. These do not:"
    for index, name in enumerate(names):
        if unmet := [other for other in names[index + 1 :] if {name, other} not in met]:
            yield f"  {name}: {', '.join(unmet)}"


def _by_kind(records):
    guaranteed = _guaranteed(records)
    estimated = _estimated(records)
    yield "\n" + _row("claim", ["claims", "false", "undecided", "estimates", "missed"])
    for kind in sorted({claim.kind for claim in guaranteed + estimated}):
        claims = [claim for claim in guaranteed if claim.kind == kind]
        estimates = [claim for claim in estimated if claim.kind == kind]
        undecided = sum(not claim.decided for claim in claims)
        yield _row(
            kind, [len(claims), _wrong(claims), undecided, len(estimates), _wrong(estimates)]
        )
    yield "undecided: an end of the interval lies within the truth's own uncertainty."


def _refusals(records):
    causes = defaultdict(list)
    for record in records:
        if record.status == "refused":
            cause = re.sub(r"(?<![A-Za-z])[-+]?\d+(\.\d+)?(e[-+]?\d+)?", "#", record.message)[:110]
            causes["allowed" if record.may_refuse else "ORDINARY", cause].append(record.seed)
    for (verdict, cause), seeds in sorted(causes.items()):
        yield f"Refused {len(seeds)}, {verdict}, as seed {seeds[0]}: {cause}"


def _share(claims):
    held = len(claims) - _wrong(claims)
    return f"{held} of {len(claims)}" + (f" ({held / len(claims):.2%})" if claims else "")


def summary(records):
    """Return the lines of the summary."""
    statuses = Counter(record.status for record in records)
    lines = [*_by_feature(records), *_by_kind(records), ""]
    lines.append("Statuses: " + ", ".join(f"{name} {n}" for name, n in statuses.most_common()))
    lines += _refusals(records)
    lists = {
        "With a false claim": lambda r: _wrong(r.guaranteed),
        "Ordinary, and refused": lambda r: r.status == "refused" and not r.may_refuse,
        "Crashed": lambda r: r.status == "crashed",
        "With a raw warning": lambda r: r.warnings,
        "Out of time": lambda r: r.status == "out of time",
        "With an estimate that misses": lambda r: _wrong(r.estimated),
    }
    for title, applies in lists.items():
        lines.append(f"{title}: {[record.seed for record in records if applies(record)] or 'none'}")
    narrow = [record for record in records if NARROW & set(record.features)]
    lines.append(f"Guaranteed claims that hold: {_share(_guaranteed(records))}")
    lines.append(f"Converged estimates that hold: {_share(_estimated(records))}")
    lines.append(f"Of those, with layers or narrow data: {_share(_estimated(narrow))}")
    return lines


def passed(records):
    """Tell whether nothing went wrong, and enough of the estimates hold."""
    estimated = _estimated(records)
    enough = len(estimated) - _wrong(estimated) >= REQUIRED_SHARE * len(estimated)
    return enough and not any(record.faults() for record in records)
