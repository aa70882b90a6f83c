"""What the random studies share: their command line, and their processes."""

import argparse
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import dgapost


def seed_parser(description: str, families: list[str], count: int) -> argparse.ArgumentParser:
    """Return a parser for a range of seeds. A study adds its own options to it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=count, help="the length of the range of seeds")
    parser.add_argument("--family", choices=families, action="append", help="keep only these seeds")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--auto", action="store_true", help='solve all with the degree "auto"')
    return parser


def chosen_seeds(
    parser: argparse.ArgumentParser, family_of: Callable[[int], str]
) -> tuple[argparse.Namespace, list[int]]:
    """Read the command line, and return its options and the seeds that it names."""
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    chosen = [seed for seed in seeds if not options.family or family_of(seed) in options.family]
    if not chosen:
        parser.error("the range holds no such seed")
    print(f"{len(chosen)} problems, on {Path(dgapost.__file__).parent}", flush=True)
    return options, chosen


def results(job: Callable[[int], Any], seeds: list[int], processes: int) -> Iterator[Any]:
    """Yield the result for each seed as it is ready."""
    if processes == 1:
        yield from map(job, seeds)
        return
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        for future in as_completed([pool.submit(job, seed) for seed in seeds]):
            yield future.result()
