"""One run of ``dgapost solve``: the loop, with its table and its files."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dgapost.adapt.loop import iterate, resume
from dgapost.adapt.step import Step
from dgapost.errors import DgapostError, InputError, naming
from dgapost.io.checkpoint import load_result
from dgapost.io.identity import identity
from dgapost.io.problem_file import arguments, read_sections
from dgapost.io.results import Results
from dgapost.parallel import anywhere, on_first
from dgapost.report import table
from dgapost.report.page import write_report
from dgapost.report.verdict import verdict
from dgapost.store.saved import read_result
from dgapost.terminal import deferred_signals, show


@dataclass(frozen=True)
class Request:
    """What the command was asked to do."""

    source: str
    overrides: Sequence[str]
    folder: Path
    overwrite: bool
    resume: bool
    report: bool
    quiet: bool


class _Console:
    """Prints on rank 0. Notes go to standard error, each once, even when quiet."""

    def __init__(self, comm: MPI.Comm, quiet: bool) -> None:
        self._speaks, self._quiet = comm.rank == 0, quiet
        self._noted: set[str] = set()
        self._shown, self._heading = 0, ""

    def say(self, text: str) -> None:
        if self._speaks and not self._quiet:
            show(text)

    def note(self, text: str, when: str = "") -> None:
        if self._speaks and text not in self._noted:
            show(f"note{when}: {text}", error=True)
        self._noted.add(text)

    def show(self, step: Step) -> None:
        for note in step.notes:
            self.note(note, f" (level {step.level})")
        if not self._shown:
            method, estimator = step.settings["method"], step.settings["estimator"]["name"]
            self.say(f"{method['name']} of degree {method['degree']}, estimator {estimator}")
        for level in step.history[self._shown :]:
            if (heading := table.heading(level)) != self._heading:
                self.say(heading)
                self._heading = heading
            self.say(table.row(level))
        self._shown = len(step.history)


def _steps(
    case: dict[str, Any], request: Request, results: Results, console: _Console
) -> Iterator[Step]:
    results.problem = identity(case)
    last = results.restore() if request.resume else None
    if last is not None:
        console.say(f"Resuming after level {last.level}.")
        return resume(last, case)
    if request.resume:
        console.note(f"{request.folder} holds no finished level, so the run starts afresh.")
    return iterate(**case)


def _follow(steps: Iterator[Step], results: Results, console: _Console) -> Step:
    """Record each step, and return the last. No old step stays alive while the next is computed."""
    with deferred_signals(results.comm.rank == 0) as received:
        try:
            while True:
                step = next(steps)
                results.record(step)
                console.show(step)
                if step.status != "running":
                    return step
                if anywhere(results.comm, bool(received)):
                    results.stop("interrupted", "A signal asked the run to stop.")
                    return replace(step, status="interrupted")
                del step
        except DgapostError as error:
            with contextlib.suppress(DgapostError):
                if results.finished_a_level or not isinstance(error, InputError):
                    results.stop("failed", str(error))
                if results.finished_a_level:
                    results.record_fields(load_result(results.folder, comm=results.comm))
            raise


def run(request: Request) -> int:
    """Solve, and return the exit status. Collective."""
    comm = MPI.COMM_WORLD
    console = _Console(comm, request.quiet)
    with naming(request.source):
        sections, folder = read_sections(request.source, request.overrides, comm)
    replaces = request.overwrite or request.resume
    with Results(comm, request.folder, sections, overwrite=replaces) as results:
        with naming(request.source):
            steps = _steps(arguments(sections, folder, comm), request, results, console)
            last = _follow(steps, results, console)
        results.record_fields(last)
        tolerance = last.settings["adapt"]["tolerance"]
        console.say(verdict(last.status, last.history[-1], tolerance))
        if last.status == "interrupted":
            console.say(f"The results are in {request.folder}. Go on with --resume.")
            return 1
        for note in results.report() if request.report else ():
            console.note(note)
    console.say(f"The results are in {request.folder}.")
    return 0 if last.status == "converged" or tolerance is None else 3


def redraw(folder: Path) -> list[str]:
    """Write the report again, and the ParaView files if a killed run left none. Collective."""
    comm = MPI.COMM_WORLD
    on_first(comm, lambda: read_result(folder))
    with Results(comm, folder, {}, overwrite=True) as results:
        if not on_first(comm, (folder / "solution.pvtu").exists):
            results.record_fields(load_result(folder))
        return on_first(comm, lambda: write_report(folder), long=True)
