"""The folder of results: ``result.json``, ``history.csv`` and the ParaView files."""

import csv
import io
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dgapost import runtime
from dgapost.adapt.step import Step
from dgapost.errors import InputError
from dgapost.io.atomic import write_text
from dgapost.io.paraview import write_paraview
from dgapost.mesh.domain import layout_of
from dgapost.parallel import together

FORMAT = 1

_FILES = ("result.json", "history.csv", "solution.pvtu")


def _strict(value: Any) -> Any:
    """Return a value that strict JSON can hold."""
    if isinstance(value, Mapping):
        return {str(key): _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def _csv(levels: Sequence[Mapping[str, Any]]) -> str:
    """One row for each level. A user's name only ever follows a fixed prefix, so it stays text."""
    rows = []
    for level in levels:
        row = {key: value for key, value in level.items() if not isinstance(value, dict | list)}
        for key, table in level.items():
            if isinstance(table, dict):
                row |= {f"{key}.{name}": value for name, value in table.items()}
        rows.append({k: str(v).lower() if isinstance(v, bool) else v for k, v in row.items()})
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({key: None for row in rows for key in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


class Results:
    """Writes a run's results. Earlier ones stay until there is a level to replace them.

    All methods are collective.
    """

    def __init__(
        self, comm: MPI.Comm, folder: Path, stated: Mapping[str, Any], *, overwrite: bool
    ) -> None:
        self.comm, self.folder, self._stated = comm, folder, stated
        self._document: dict[str, Any] | None = None
        self._earlier = False
        with together(comm):
            if comm.rank == 0:
                self._earlier = any((folder / name).exists() for name in _FILES)
                if self._earlier and not overwrite:
                    raise InputError(
                        f"{folder} holds earlier results. Use --overwrite, or another --out."
                    )
                existing = next(
                    path for path in (folder, *folder.absolute().parents) if path.exists()
                )
                if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
                    raise InputError(
                        f"cannot write to {folder}: {existing} is not a writable folder."
                    )

    def record(self, step: Step) -> None:
        """Write the numbers up to this step."""
        with together(self.comm):
            if self.comm.rank == 0 and self._document is None:
                for path in (self.folder / name for name in _FILES[1:]):
                    path.unlink(missing_ok=True)
        self._document = self._describe(step.settings, step.history)
        self._write(step.status)

    def record_fields(self, step: Step) -> None:
        """Write the solution, the indicators and the regions."""
        write_paraview(step, self.folder)

    def stop(self, status: str, message: str) -> None:
        """Note that the run was interrupted or failed."""
        if self._document is None:
            if self.comm.bcast(self._earlier):
                return
            self._document = self._describe({}, ())
        self._write(status, message=message)

    def _describe(self, settings: Mapping[str, Any], levels: Sequence[Any]) -> dict[str, Any]:
        return {
            "levels": levels,
            "settings": {**self._stated, **settings},
            "versions": runtime.versions(),
            "ranks": self.comm.size,
        }

    def _write(self, status: str, **more: str) -> None:
        document = _strict({"format": FORMAT, "status": status, **more, **(self._document or {})})
        with together(self.comm):
            if self.comm.rank == 0:
                write_text(self.folder / "result.json", json.dumps(document, indent=1) + "\n")
                write_text(self.folder / "history.csv", _csv(document["levels"]))


def save(step: Step, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a step and its history as the command does. Collective."""
    results = Results(layout_of(step.domain).comm, Path(folder), {}, overwrite=overwrite)
    results.record(step)
    results.record_fields(step)
