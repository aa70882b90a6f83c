"""One run of ``dgapost solve``: the loop, with its table and its files."""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dgapost import progress, tolerances
from dgapost.adapt.loop import iterate, resume
from dgapost.adapt.settings import OUT_OF_MEMORY, STALLED
from dgapost.adapt.step import Step
from dgapost.errors import DgapostError, InputError, OutOfMemory, naming
from dgapost.io.checkpoint import load_result
from dgapost.io.foresight import require_room
from dgapost.io.identity import identity
from dgapost.io.problem_file import arguments, read_sections
from dgapost.io.results import Results
from dgapost.memory.exhaustion import before_abort, guarded
from dgapost.parallel import anywhere, on_first
from dgapost.report import table
from dgapost.report.goals import summary
from dgapost.report.page import write_report
from dgapost.report.verdict import verdict
from dgapost.store.saved import read_result
from dgapost.terminal import deferred_signals, show

_PLACE = re.compile(r"near \([-+.,e0-9 ]+\)")
"""A note that only follows the shrinking cells to a place is not printed again."""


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
        self._speaks = comm.rank == 0
        self._quiet = quiet
        self._noted: set[str] = set()
        self._earlier: set[str] = set()
        self._shown = 0
        self._heading = ""

    def say(self, text: str) -> None:
        if self._speaks and not self._quiet:
            show(text)

    def note(self, text: str, when: str = "") -> None:
        if self._speaks and text not in self._noted:
            show(f"note{when}: {text}", error=True)
        self._noted.add(text)

    def show(self, step: Step) -> None:
        # Why a run stalled is said with its verdict.
        for note in step.notes[: -1 if step.status == STALLED and not self._quiet else None]:
            if _PLACE.sub("", note) not in self._earlier:
                self.note(note, f" (level {step.level})")
        self._earlier |= {_PLACE.sub("", note) for note in step.notes}
        if not self._shown:
            method = step.settings["method"]
            estimator = step.settings["estimator"]["name"]
            self.say(f"{method['name']} of degree {method['degree']}, estimator {estimator}")
        for level in step.history[self._shown :]:
            if (heading := table.heading(level, step.settings)) != self._heading:
                self.say(heading)
                self._heading = heading
            self.say(table.row(level, step.settings))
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
                explained = step.status in (OUT_OF_MEMORY, STALLED)
                why = {"message": step.notes[-1]} if explained else {}
                with guarded(results.comm, f"saving level {step.level}"):
                    results.record(step, **why)
                console.show(step)
                if step.status != "running":
                    return step
                if anywhere(results.comm, bool(received)):
                    results.stop("interrupted", "A signal asked the run to stop.")
                    return replace(step, status="interrupted")
                del step
        except DgapostError as error:
            status = OUT_OF_MEMORY if isinstance(error, OutOfMemory) else "failed"
            with contextlib.suppress(DgapostError):
                if results.finished_a_level or not isinstance(error, InputError):
                    results.stop(status, str(error))
                if results.finished_a_level:
                    with guarded(results.comm, "writing the fields"):
                        results.record_fields(load_result(results.folder, comm=results.comm))
            raise


def _kept(results: Results) -> str:
    return f"The last level is saved in {results.folder}. With more memory, go on with --resume."


def _last_words(results: Results, message: str) -> int:
    """Record that this rank ran out of memory and ends the job, and return the exit status."""
    if not results.finished_a_level:
        return 1
    if read_result(results.folder)["status"] == "running":
        results.stop_alone(OUT_OF_MEMORY, message)
    show(_kept(results), error=True)
    return 3


def _exit_status(last: Step) -> int:
    if last.status == "interrupted":
        return 1
    short = last.status != "converged" and tolerances.any_given(last.settings)
    return 3 if short or last.status == OUT_OF_MEMORY else 0


def _solve(
    request: Request, sections: dict[str, Any], folder: Path, results: Results, console: _Console
) -> int:
    comm = results.comm
    with naming(request.source):
        with guarded(comm, "setting the problem up"):
            if not (request.resume and results.earlier):
                require_room(sections, folder, comm)
            steps = _steps(arguments(sections, folder, comm), request, results, console)
        last = _follow(steps, results, console)
    with guarded(comm, "writing the fields"):
        results.record_fields(last)
    console.say(verdict(last.status, last.history[-1], last.settings))
    if last.status == STALLED:
        console.say(last.notes[-1])
    if last.status == OUT_OF_MEMORY:  # Drawing, on one rank, might not fit either.
        console.say(_kept(results))
    elif last.status == "interrupted":
        console.say(f"The results are in {request.folder}. Go on with --resume.")
    else:
        with progress.task("drawing the report"):
            notes = results.report() if request.report else []
        for note in notes:
            console.note(note)
        console.say(f"The results are in {request.folder}.")
    if tables := summary(last.history[-1], last.settings):
        console.say(f"\n{tables}")
    return _exit_status(last)


def run(request: Request) -> int:
    """Solve, and return the exit status. Collective."""
    comm = MPI.COMM_WORLD
    console = _Console(comm, request.quiet)
    with naming(request.source):
        sections, folder = read_sections(request.source, request.overrides, comm)
    replaces = request.overwrite or request.resume
    with (
        Results(comm, request.folder, sections, overwrite=replaces) as results,
        before_abort(functools.partial(_last_words, results)),
    ):
        try:
            return _solve(request, sections, folder, results, console)
        except OutOfMemory as error:
            if not results.finished_a_level:
                raise
            if comm.rank == 0:
                show(f"dgapost: error: {error} {_kept(results)}", error=True)
            return 3


def redraw(folder: Path) -> list[str]:
    """Write the report again, and the ParaView files if a killed run left none. Collective."""
    comm = MPI.COMM_WORLD
    on_first(comm, lambda: read_result(folder))
    with Results(comm, folder, {}, overwrite=True) as results:
        if not on_first(comm, (folder / "solution.pvtu").exists):
            results.record_fields(load_result(folder))
        return on_first(comm, lambda: write_report(folder), long=True)
