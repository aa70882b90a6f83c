"""Take each term of the proofs out of a copy of the package, and list those that no test misses."""

import argparse
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from judge import BROKEN, PASSED, REFUTED
from mutant import FOLDER, PACKAGE, all_mutants

SECONDS_A_TEST = 300


def judge(tests, mutant=None):
    """Run tests on a copy of the package. Return the judge's verdict and pytest's output."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, PACKAGE.name))
        environment = os.environ | {"PYTHONPATH": folder, "OMP_NUM_THREADS": "1"}
        if mutant is not None:
            (copy / mutant.file).write_text(mutant.source())
            # The last -O counts, and optimising an edited C file would take longer than its test.
            compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
            if mutant.file.endswith((".c", ".h")):
                environment["CC"] = f"""sh -c '{compiler} "$@" -O0' cc"""
        try:
            done = subprocess.run(
                [sys.executable, FOLDER / "judge.py", *tests],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=SECONDS_A_TEST * len(tests),
            )
        except subprocess.TimeoutExpired:
            return BROKEN, "The test did not end."
        return done.returncode, done.stdout + done.stderr


def survives(mutant):
    """Try one mutant, and print what became of it."""
    verdict, output = judge([mutant.test], mutant)
    word = {REFUTED: "killed", PASSED: "SURVIVED"}.get(verdict, "CRASHED")
    print(f"{word:9}{mutant}" + f"\n{output[-2000:]}" * (word == "CRASHED"), flush=True)
    return verdict != REFUTED


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only mutants whose topic or term has one")
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    mutants = [m for m in all_mutants() if any(word in str(m) for word in options.words or [""])]
    if not mutants:
        parser.error("no mutant has these words")
    for mutant in mutants:
        mutant.source()

    tests = sorted({mutant.test for mutant in mutants})
    shares = [tests[i :: options.processes] for i in range(min(options.processes, len(tests)))]
    with ThreadPoolExecutor(options.processes) as pool:
        for verdict, output in pool.map(judge, shares):
            if verdict != PASSED:
                return f"{output}\nThe tests must pass, unskipped, on the package as it is."
        survivors = [m for m, alive in zip(mutants, pool.map(survives, mutants)) if alive]
    print(f"\n{len(mutants)} mutants, {len(survivors)} survivors")
    for mutant in survivors:
        print(f"  {mutant} ({mutant.file}; {mutant.test})")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
