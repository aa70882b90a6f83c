"""Try every claim on seeded problems that combine the features, and whose solutions are known.

Set PYTHONPATH to another checkout to try that one. The exit status is 1 if a guaranteed claim is
false, a run crashes or gives a raw warning, an ordinary problem is refused, or under 99% of the
estimated intervals of converged runs hold the truth.
"""

import argparse
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from combined.summary import complaints, passed, summary
from combined.trial import Claim, Record, trial
from seeds import results

import dgapost

JIT_OPTIONS = {"cffi_extra_compile_args": ["-O0", "-g0"]}
"""The meshes are so small that compiling a form takes longer than running it."""


def commit() -> str:
    """Name the commit of the dgapost that is tried, and say if its files were changed since."""
    checkout = Path(dgapost.__file__).parent.parent

    def git(*arguments: str) -> str:
        done = subprocess.run(["git", "-C", checkout, *arguments], capture_output=True, text=True)
        return done.stdout.strip()

    changed = git("status", "--porcelain", "dgapost", "forms")
    return (git("rev-parse", "--short", "HEAD") or "unknown") + (" with changes" if changed else "")


def kept(path: Path | None, version: str) -> dict[int, Record]:
    """Return the records that earlier runs on this commit have appended to a file."""
    records = {}
    for line in path.read_text().splitlines() if path and path.exists() else ():
        entry = json.loads(line)
        if entry.pop("commit") == version:
            for key in "guaranteed", "estimated":
                entry[key] = [Claim(**claim) for claim in entry[key]]
            records[entry["seed"]] = Record(**entry)
    return records


def study(seeds: list[int], processes: int, path: Path | None) -> bool:
    """Print the trials that go wrong and the summary, and tell whether the study is passed."""
    version = commit()
    print(f"{len(seeds)} problems, on commit {version} in {Path(dgapost.__file__).parent}")
    records = kept(path, version)
    for record in results(trial, [seed for seed in seeds if seed not in records], processes):
        records[record.seed] = record
        if path:
            with path.open("a") as file:
                print(json.dumps({"commit": version} | dataclasses.asdict(record)), file=file)
        for complaint in complaints(record):
            print(f"{record.seed} ({', '.join(record.features)}) {complaint}", flush=True)
    chosen = [records[seed] for seed in seeds]
    print("", *summary(chosen), sep="\n")
    verdict = passed(chosen)
    print(f"Commit {version} {'passes' if verdict else 'fails'}.")
    return verdict


def one_seed(seed: int, folder: Path | None) -> bool:
    """Print all that the command prints for a seed, and each claim with its truth."""
    record = trial(seed, folder, show=print)
    print(f"Seed {seed} on commit {commit()}: {', '.join(record.features)}")
    for title, claims in ("guaranteed", record.guaranteed), ("estimated", record.estimated):
        for claim in claims:
            print(f"{title}, {'holds' if claim.holds else 'WRONG'}: {claim.text}")
    print(f"{record.status}, in {record.seconds:.1f} s", *complaints(record), sep="\n")
    return passed([record])


def main() -> int:
    """Run the seeds that the command line names, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="the number of seeds")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="append each result to this file, and reuse them")
    parser.add_argument("--seed", type=int, help="run only this seed, and show all of it")
    parser.add_argument("--write", type=Path, help="with --seed: leave its files in this folder")
    options = parser.parse_args()
    if options.write and options.seed is None:
        parser.error("--write needs --seed")

    with tempfile.TemporaryDirectory() as configuration:
        file = Path(configuration, "dolfinx", "dolfinx_jit_options.json")
        file.parent.mkdir()
        file.write_text(json.dumps(JIT_OPTIONS))
        os.environ["XDG_CONFIG_HOME"] = configuration
        # Threads would only compete with the other processes.
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        if options.seed is not None:
            return int(not one_seed(options.seed, options.write))
        seeds = list(range(options.first, options.first + options.count))
        return int(not study(seeds, options.processes, options.keep))


if __name__ == "__main__":
    raise SystemExit(main())
