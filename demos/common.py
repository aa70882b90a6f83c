"""What the demos share: a ``--small`` switch, printing on one rank, and fitted rates."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

import dgapost


def small(description: str | None) -> bool:
    """Tell whether the demo was asked to run at the size that the tests use."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--small", action="store_true", help="run at a small size")
    return parser.parse_args().small


def run(name: str, *settings: str) -> dgapost.Step:
    """Solve a catalogue problem, with settings as ``--set`` takes them."""
    return dgapost.solve(**dgapost.load(name, *settings))


def show(text: str = "") -> None:
    """Print once, however many ranks run."""
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def show_levels(history: Sequence[Mapping[str, Any]], every: int = 1) -> None:
    """Print some levels of a run, the last one among them."""
    show(f"{'level':>6}{'dofs':>9}{'estimate':>12}{'error':>12}{'effectivity':>13}")
    for level in history[(len(history) - 1) % every :: every]:
        known = f"{level['error']:12.3e}{level['effectivity']:13.2f}" if level["error"] else ""
        show(f"{level['level']:6d}{level['dofs']:9d}{level['estimate']:12.3e}{known}")


def keep(step: dgapost.Step, name: str) -> None:
    """Save a run with its report, unless the demo runs at its small size."""
    if "--small" not in sys.argv:
        dgapost.save(step, f"results/{name}", overwrite=True)
        show(f"The report is results/{name}/report.html.")


def rate(history: Sequence[Mapping[str, Any]], key: str = "error") -> float:
    """Fit key = C dofs^rate to the later half of the levels."""
    levels = history[len(history) // 2 :]
    dofs, values = np.log([(level["dofs"], level[key]) for level in levels]).T
    return float(np.polyfit(dofs, values, 1)[0])


def cell_sizes(step: dgapost.Step) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return x and y at the centres of this rank's triangles, and their diameters."""
    mesh = step.domain.mesh
    owned = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    x, y, _ = mesh.geometry.x[mesh.geometry.dofmaps[0][owned]].mean(axis=1).T
    return x, y, mesh.h(2, owned)


def check(claim: str, holds: bool) -> None:
    """Print a claim, or end the demo if it is false."""
    if not holds:
        raise SystemExit(f"FAILED: {claim}")
    show(f"Checked: {claim}")
