"""Compare the levels of every catalogue problem and every demo with those of an earlier commit.

    python benchmarks/histories.py COMMIT [--ranks 2] [WORD ...]

A change of structure must leave them alone. The exit status is 1 if a number differs by more than
1e-8 of its size. With words, only the runs whose names have one of them are made.
"""

import argparse
import json
import math
import os
import runpy
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from launch import ROOT, checkout, python

TOLERANCE = 1e-8

SHORT = "adapt={max_dofs = 1500, max_levels = 5}"
AUTO = "method={degree = 'auto'}", "estimator={}", SHORT
WITH_AUTO = "l_shape", "kellogg", "well", "boundary_layer"

COMPARED = "cells", "dofs", "estimate", "lower_bound", "error", "integral", "goal", "goals"


def runs(tree: Path) -> Iterator[list[str]]:
    """Yield the arguments of ``record`` for each problem and each demo of a tree."""
    for path in sorted((tree / "dgapost" / "catalogue").glob("*.toml")):
        yield [path.stem, SHORT]
    for name in WITH_AUTO:
        yield [name, *AUTO]
    for path in sorted((tree / "demos").glob("*.py")):
        if path.stem != "common":
            yield [f"demos/{path.name}"]


def record(tree: Path, chosen: list[list[str]]) -> list[list[dict[str, Any]]]:
    """Return the numbers of all levels of each run, with the dgapost on the path."""
    from dgapost import load, solve
    from dgapost.adapt import loop

    histories: list[list[dict[str, Any]]] = []
    numbers_of = loop.record

    def recording(*arguments: Any) -> dict[str, Any]:
        numbers = numbers_of(*arguments)
        histories[-1].append(numbers)
        return numbers

    loop.record = recording
    sys.path.insert(0, str(tree / "demos"))
    for name, *settings in chosen:
        histories.append([])
        if name.startswith("demos/"):
            sys.argv = [name, "--small"]
            runpy.run_path(str(tree / name), run_name="__main__")
        else:
            solve(**load(name, *settings))
    return histories


def recorded_in(tree: Path, chosen: list[list[str]], ranks: int) -> list[list[dict[str, Any]]]:
    """Record in a process that imports dgapost from a tree."""
    os.environ["PYTHONPATH"] = str(tree)
    output = python(ranks, Path(__file__).resolve(), "--record", tree, json.dumps(chosen))
    return json.loads(output.splitlines()[-1])


def difference(one: Any, other: Any) -> float:
    """Return the largest relative difference of two nests of numbers."""
    if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
        return max((difference(one[key], other[key]) for key in one), default=0)
    if isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        return max(map(difference, one, other), default=0)
    if one == other:
        return 0
    if isinstance(one, float) and isinstance(other, float):
        return abs(one - other) / max(abs(one), abs(other))
    return math.inf


def compared(history: list[dict[str, Any]]) -> list[list[Any]]:
    """Return the numbers that must agree."""
    return [[level["guaranteed"], *map(level.get, COMPARED)] for level in history]


def main() -> int:
    """Print each run's largest difference, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--ranks", type=int, default=1)
    options = parser.parse_intermixed_args()
    with checkout(options.commit) as earlier, tempfile.TemporaryDirectory() as results:
        os.chdir(results)
        words = options.words or [""]
        chosen = [run for run in runs(earlier) if any(word in " ".join(run) for word in words)]
        then = recorded_in(earlier, chosen, options.ranks)
        now = recorded_in(ROOT, chosen, options.ranks)
    differences = list(map(difference, map(compared, now), map(compared, then)))
    for run, history, largest in zip(chosen, now, differences):
        name = run[0] + (", auto" if AUTO[0] in run else "")
        print(f"{name:40}{len(history):5d} levels{largest:10.1e}")
    return int(max(differences) > TOLERANCE)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--record"]:
        from mpi4py import MPI

        result = record(Path(sys.argv[2]), json.loads(sys.argv[3]))
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(result))
    else:
        raise SystemExit(main())
