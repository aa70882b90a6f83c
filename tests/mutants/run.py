"""Take each term of the proofs out of a copy of the package, and list those that no test misses."""

import argparse
import multiprocessing
import os
import shutil
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import judge
from judge import BROKEN, PASSED, REFUTED
from mutant import PACKAGE, all_mutants

SECONDS_A_TEST = 300

PRELOADED = ["basix.ufl", "ffcx.codegeneration.jit", "mpmath", "scipy.special", "scipy.integrate"]
"""Each trial is forked from a process that has imported these. None of them starts MPI."""

PROCESSES = multiprocessing.get_context("forkserver")


def environment_for(mutant, folder):
    """Give an edited C file a cache of its own, and no optimisation, which would take too long."""
    if mutant is None or not mutant.file.endswith((".c", ".h")):
        return {}
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    return {"CC": f"""sh -c '{compiler} "$@" -O0' cc""", "XDG_CACHE_HOME": folder}


def trial(tests, mutant=None):
    """Run tests on a copy of the package. Return the judge's verdict and pytest's output."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, PACKAGE.name))
        if mutant is not None:
            (copy / mutant.file).write_text(mutant.source())
        arguments = tests, folder, environment_for(mutant, folder)
        process = PROCESSES.Process(target=judge.main, args=arguments)
        process.start()
        process.join(SECONDS_A_TEST * len(tests))
        if process.is_alive():
            process.kill()
            process.join()
            return BROKEN, "The test did not end."
        verdict = Path(folder, "verdict")
        output = Path(folder, "output").read_text()
        return int(verdict.read_text()) if verdict.exists() else BROKEN, output


def survives(mutant):
    """Try one mutant, and print what became of it."""
    verdict, output = trial([mutant.test], mutant)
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

    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    PROCESSES.set_forkserver_preload(["pytest", *PRELOADED])
    tests = sorted({mutant.test for mutant in mutants})
    shares = [tests[i :: options.processes] for i in range(min(options.processes, len(tests)))]
    with ThreadPoolExecutor(options.processes) as pool:
        for verdict, output in pool.map(trial, shares):
            if verdict != PASSED:
                return f"{output}\nThe tests must pass, unskipped, on the package as it is."
        survivors = [m for m, alive in zip(mutants, pool.map(survives, mutants)) if alive]
    print(f"\n{len(mutants)} mutants, {len(survivors)} survivors")
    for mutant in survivors:
        print(f"  {mutant} ({mutant.file}; {mutant.test})")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
