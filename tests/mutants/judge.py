"""Run some tests, and say whether one of their own assertions failed.

A mutant that merely crashes the product shows nothing about the tests.
"""

import os
import sys
from pathlib import Path

import pytest

PASSED, REFUTED, BROKEN = 0, 10, 11
TESTS = Path(__file__).resolve().parent.parent


class Witness:
    """A pytest plugin that notes how each test ended."""

    def __init__(self):
        self.refuted = self.skipped = False

    def pytest_runtest_makereport(self, call):
        failure = call.excinfo
        if failure is None:
            return
        self.skipped |= failure.errisinstance(pytest.skip.Exception)
        raised_in = Path(str(failure.traceback[-1].path))
        in_product = raised_in.is_relative_to(Path.cwd() / "dgapost")
        if failure.errisinstance((AssertionError, pytest.fail.Exception)) and not in_product:
            self.refuted = True


def main(tests, folder, environment):
    """Run the tests on the package in a folder, and write their output and the verdict there."""
    os.chdir(folder)
    os.environ.update(environment, PYTHONPATH=folder)
    sys.path.insert(0, folder)
    with open("output", "w") as output:
        for stream in sys.stdout, sys.stderr:
            os.dup2(output.fileno(), stream.fileno())
    witness = Witness()
    options = ["-x", "-q", "--tb=short", "-p", "no:cacheprovider", "-p", "no:xdist"]
    status = pytest.main([*options, *(f"{TESTS}/{test}" for test in tests)], plugins=[witness])
    verdict = PASSED if status == 0 and not witness.skipped else BROKEN
    # Not as the exit status, which is lost if two threads ask the fork server for it at once.
    Path(folder, "verdict").write_text(str(REFUTED if witness.refuted else verdict))
