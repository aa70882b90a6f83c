"""Run ``dgapost solve`` in this process, and keep what each level claims."""

import contextlib
import io
import json
import os
import re
import signal
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple
from unittest import mock

from combined.energy import Discrete
from dgapost import cli
from dgapost.io.results import Results

FIRST_SECONDS = 60
"""The processor time until the first level is saved, which holds that of compiling."""
LATER_SECONDS = 10
"""That of all other levels together. Few runs come near it."""


class OutOfTime(BaseException):
    """No handler of the command's catches this."""


class Level(NamedTuple):
    """A level's entry in ``result.json``, and its solution if it has a guaranteed bound."""

    numbers: dict
    discrete: Discrete | None


@dataclass
class Run:
    """What the command did.

    Attributes:
        status: That of ``result.json``, or ``refused``, ``crashed`` or ``out of time``.
        message: The error that a refusal or a crash printed.
        answer: The last entry of ``levels`` in ``result.json``.
    """

    status: str = ""
    message: str = ""
    levels: list = field(default_factory=list)
    answer: dict | None = None
    warnings: list = field(default_factory=list)
    output: str = ""


def _allow(seconds):
    """Set the timer. It repeats, since Python drops an exception that is raised in a finaliser."""
    signal.setitimer(signal.ITIMER_PROF, seconds, 1)


@contextlib.contextmanager
def _time_limit():
    """Limit the processor time, on which a busy machine has little effect."""

    def stop(*_):
        raise OutOfTime

    earlier = signal.signal(signal.SIGPROF, stop)
    _allow(FIRST_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier)


def solve(path, equation, options):
    """Run the command on a problem file, with its results beside that."""
    run = Run()
    folder = path.parent / "results"
    record = Results.record

    def watched(results, step, *arguments, **keywords):
        if not run.levels:
            _allow(LATER_SECONDS)
        discrete = Discrete(step, equation) if step.estimate.guaranteed else None
        run.levels.append(Level(step.history[-1], discrete))
        return record(results, step, *arguments, **keywords)

    output = io.StringIO()
    with (
        mock.patch.object(Results, "record", watched),
        mock.patch.dict(os.environ, DGAPOST_TRACEBACK="1"),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        warnings.catch_warnings(record=True) as caught,
    ):
        # A user sees all others, by Python's default filters.
        warnings.simplefilter("always")
        for hidden in DeprecationWarning, PendingDeprecationWarning, ResourceWarning, ImportWarning:
            warnings.simplefilter("ignore", hidden)
        try:
            with _time_limit():
                code = cli.main(["solve", str(path), "--out", str(folder), "--no-report", *options])
        except OutOfTime:
            code = None
    run.output = output.getvalue().replace(f"{path}: ", "")
    run.warnings = sorted({f"{w.message} ({w.filename}:{w.lineno})" for w in caught})
    # The command may word a library's warning as a note, which is no less raw.
    run.warnings += sorted(set(re.findall("a library warns: (.*)", run.output)))

    if "Go on with --resume" in run.output or "dgapost: interrupted" in run.output:
        raise KeyboardInterrupt  # The command took a signal that was meant for the study.
    if code is None:
        run.status = "out of time"
    elif code in (0, 3):
        result = json.loads((folder / "result.json").read_text())
        run.status = result["status"]
        run.answer = result["levels"][-1]
    elif "Traceback" in run.output or "dgapost: error: " not in run.output:
        run.status = "crashed"
        run.message = run.output.strip().splitlines()[-1]
    else:
        run.status = "refused"
        run.message = run.output.rpartition("dgapost: error: ")[2].strip()
    return run
