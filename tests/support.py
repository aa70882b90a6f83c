"""Helpers for the tests. As a script, the entry point of ``on_ranks``."""

import importlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
MESHES = ROOT.parent / "shared" / "meshes"
needs_meshes = pytest.mark.skipif(not MESHES.is_dir(), reason="../shared/meshes is absent")
TWO_AND_THREE = [pytest.param(2, marks=pytest.mark.long), 3]
"""The ranks for a slow comparison with a serial run."""


def find_test_modules():
    """Let any test module be imported by its name, from another folder or on other ranks."""
    folders = {path.parent for path in (ROOT / "tests").glob("*/test_*.py")}
    sys.path += map(str, sorted(folders))


def launcher(ranks):
    mpirun = shutil.which("mpirun", path=os.path.dirname(sys.executable)) or "mpirun"
    return [mpirun, "-n", str(ranks)] if ranks > 1 else []


def python(*arguments, ranks=1, cwd=None, env=None, timeout=400):
    # Two ranks are quicker if they sleep only after a long wait, and three if they always do.
    lazy = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "0", "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}
    return subprocess.run(
        [*launcher(ranks), sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | (lazy if ranks == 2 else {}) | (env or {}),
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )


def command(*arguments, **options):
    return python("-m", "dgapost", *arguments, **options)


def on_ranks(ranks, function, *arguments):
    """Call a test module's function on so many ranks, and return what rank 0 returns."""
    if ranks == 1:
        return function(*arguments)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        path.write_bytes(pickle.dumps((function.__module__, function.__name__, arguments)))
        done = python("-m", "mpi4py", __file__, path, ranks=ranks)
        assert done.returncode == 0, done.stdout + done.stderr
        return pickle.loads(path.with_suffix(".out").read_bytes())


def slope(sizes, values):
    return np.polyfit(np.log(sizes), np.log(values), 1)[0]


def column(step, key):
    return np.array([level[key] for level in step.history])


def run(name, *settings):
    """Solve a catalogue problem."""
    import dgapost

    return dgapost.solve(**dgapost.load(name, *settings))


def once(problem, domain, **settings):
    """Solve on the given mesh only."""
    import dgapost

    return dgapost.solve(problem, domain, adapt=dgapost.Adapt(max_levels=1), **settings)


def dense(matrix):
    """A serial ``BlockMatrix`` as an array."""
    cells = np.arange(len(matrix.blocks))[:, None]
    array = np.zeros((len(cells), len(cells), matrix.size, matrix.size))
    np.add.at(array, (cells, np.hstack([cells, matrix.layout.neighbours])), matrix.blocks)
    return array.swapaxes(1, 2).reshape(len(cells) * matrix.size, -1)


def cells_where(domain, condition):
    from dgapost.mesh.domain import layout_of

    layout = layout_of(domain)
    return np.flatnonzero(condition(layout.centre[: layout.owned].T))


def all_cells(domain):
    """The corners of the cells of all ranks, in an order that depends on the mesh alone."""
    from dgapost.mesh.domain import layout_of

    layout = layout_of(domain)
    corners = np.concatenate(layout.comm.allgather(layout.corners[: layout.owned]))
    return sorted(sorted(map(tuple, cell)) for cell in corners.tolist())


def measures(domain):
    """The measures of all groups, and of all facets with one cell: a hanging node adds to that."""
    from dgapost.mesh.domain import layout_of

    layout = layout_of(domain)
    return {
        "surface": layout.comm.allreduce(layout.side_area(layout.boundary_sides).sum()),
        "volume": domain.volume(),
        **{f"region {name}": domain.volume(name) for name in domain.regions},
        **{f"boundary {name}": domain.area(name) for name in domain.boundaries},
    }


def assert_same_numbers(one, other, rel=1e-6, but_for_solver=False):
    """Compare two histories, if asked but for what the bounds charge to the solver's residual."""
    assert [level["cells"] for level in one] == [level["cells"] for level in other]
    for a, b in zip(one, other):
        assert a["guaranteed"] == b["guaranteed"]
        small = 1e-8 * a["estimate"]
        if but_for_solver:
            small += a["quantities"]["algebraic"] + b["quantities"]["algebraic"]
        for key in ("estimate", "error", "integral", "parts", "quantities"):
            if a[key] is not None or b[key] is not None:
                assert a[key] == pytest.approx(b[key], rel=rel, abs=small), key


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))
    find_test_modules()
    from dgapost import runtime

    runtime.start()

    path = Path(sys.argv[1])
    module, name, arguments = pickle.loads(path.read_bytes())
    result = getattr(importlib.import_module(module), name)(*arguments)
    if importlib.import_module("mpi4py.MPI").COMM_WORLD.rank == 0:
        path.with_suffix(".out").write_bytes(pickle.dumps(result))
