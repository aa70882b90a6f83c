"""The command line that the random studies share."""

import argparse
from collections.abc import Callable
from pathlib import Path

import dgapost


def seed_parser(
    description: str, families: list[str], count: int, auto: bool = True
) -> argparse.ArgumentParser:
    """Return a parser for a range of seeds. A study adds its own options to it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=count, help="the length of the range of seeds")
    parser.add_argument("--family", choices=families, action="append", help="keep only these seeds")
    parser.add_argument("--processes", type=int, default=1)
    if auto:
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
