"""One run of ``dgapost solve``: the loop, with its table and its files."""

import contextlib
import signal
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from dgapost.adapt.loop import iterate
from dgapost.adapt.step import Step
from dgapost.errors import DgapostError, InputError
from dgapost.io import table
from dgapost.io.problem_file import arguments, read_sections
from dgapost.io.results import Results
from dgapost.parallel import anywhere


@dataclass(frozen=True)
class Request:
    """What the command was asked to do."""

    source: str
    overrides: Sequence[str]
    folder: Path
    overwrite: bool
    quiet: bool


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect a first SIGINT or SIGTERM, so that the ranks can stop together. A second kills."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Console:
    """Prints on rank 0. Notes go to standard error, each once, even when quiet."""

    def __init__(self, comm: MPI.Comm, quiet: bool) -> None:
        self._speaks, self._quiet = comm.rank == 0, quiet
        self._noted: set[str] = set()
        self._headed = False

    def say(self, text: str) -> None:
        if self._speaks and not self._quiet:
            with contextlib.suppress(BrokenPipeError):  # The reader left, and the run goes on.
                print(text, flush=True)

    def show(self, step: Step) -> None:
        for note in step.notes:
            if self._speaks and note not in self._noted:
                print(f"note (level {step.level}): {note}", file=sys.stderr, flush=True)
            self._noted.add(note)
        if not self._headed:
            method, estimator = step.settings["method"], step.settings["estimator"]["name"]
            self.say(f"{method['name']} of degree {method['degree']}, estimator {estimator}")
            self.say(table.heading(step.history[-1]))
            self._headed = True
        self.say(table.row(step.history[-1]))


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _follow(steps: Iterator[Step], results: Results, console: _Console) -> tuple[str, Step]:
    """Record each step. Return the status and the last step."""
    last = None
    with _deferred_signals() as received:
        try:
            for last in steps:
                results.record(last)
                console.show(last)
                if last.status == "running" and anywhere(results.comm, bool(received)):
                    results.stop("interrupted", "A signal asked the run to stop.")
                    return "interrupted", last
        except DgapostError as error:
            with contextlib.suppress(DgapostError):
                if last is not None or not isinstance(error, InputError):
                    results.stop("failed", str(error))
                if last is not None:
                    results.record_fields(last)
            raise
    assert last is not None
    return last.status, last


def run(request: Request) -> int:
    """Solve, and return the exit status. Collective."""
    comm = MPI.COMM_WORLD
    console = _Console(comm, request.quiet)
    with _naming(request.source):
        sections, folder = read_sections(request.source, request.overrides, comm)
    results = Results(comm, request.folder, sections, overwrite=request.overwrite)
    with _naming(request.source):
        status, last = _follow(iterate(**arguments(sections, folder, comm)), results, console)
    results.record_fields(last)
    tolerance = last.settings["adapt"]["tolerance"]
    console.say(table.verdict(status, last.history[-1], tolerance))
    console.say(f"The results are in {request.folder}.")
    if status == "interrupted":
        return 1
    return 0 if status == "converged" or tolerance is None else 3
