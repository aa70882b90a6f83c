"""The folder's lock and the form cache, on mocks of a cluster's file systems."""

import contextlib
import errno
import fcntl
import os
import subprocess
import sys
import time

from mpi4py import MPI

import basix.ufl
import pytest
import ufl
from ffcx.codegeneration import jit as ffcx_jit

import dgapost
from dgapost.calculus import jit
from dgapost.store import cache, lock

# Its locks hold on its own node only, and it keeps Python's lock as a factorisation does.
HOLDER = """
import ctypes, fcntl, pathlib, socket, sys
from dgapost.store import lock
fcntl.flock = lambda *_: None
lock.BEAT = 0.05
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
with lock.exclusive(pathlib.Path(sys.argv[1])):
    print(flush=True)
    ctypes.PyDLL(None).sleep(300)
"""


def no_locks(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.mark.long
@pytest.mark.parametrize("flock", [fcntl.flock, no_locks], ids=["local locks", "no locks"])
@pytest.mark.parametrize("host", ["", "node-7"], ids=["this node", "another node"])
def test_a_live_run_keeps_its_folder_and_a_killed_one_does_not(tmp_path, monkeypatch, flock, host):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "GRACE", 0)
    arguments = [sys.executable, "-c", HOLDER, tmp_path, host]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            refusal = pytest.raises(dgapost.InputError, match=f"process {holder.pid} on {host}")
            with refusal, lock.exclusive(tmp_path):
                pass
        finally:
            holder.kill()
    time.sleep(0.2)
    # On its own node a killed run is known at once, so this wait would outlast the test.
    monkeypatch.setattr(lock, "STALE", 0.5 if host else 1e6)
    with lock.exclusive(tmp_path) as claim:
        assert list(tmp_path.iterdir()) == [claim]
    assert list(tmp_path.iterdir()) == []


def test_a_run_that_is_ending_is_waited_for(tmp_path, monkeypatch):
    look = lock._rival
    with contextlib.ExitStack() as dying:
        old = dying.enter_context(lock.exclusive(tmp_path))
        seen = []

        def ends_after_three_looks(claim):
            seen.append(look(claim))
            if len(seen) == 3:
                dying.close()
            return seen[-1]

        monkeypatch.setattr(lock, "_rival", ends_after_three_looks)
        with lock.exclusive(tmp_path) as claim:
            assert (claim.exists(), old.exists()) == (True, False)
    assert [bool(rival) for rival in seen] == [True, True, True, False]


def test_a_run_that_was_taken_for_dead_writes_no_more(tmp_path):
    from dgapost.io.results import Results

    with Results(MPI.COMM_WORLD, tmp_path, {}, overwrite=False) as results:
        next(tmp_path.iterdir()).unlink()
        with pytest.raises(dgapost.DgapostError, match="no longer holds"):
            results.stop("failed", "")
    assert list(tmp_path.iterdir()) == []


def test_a_compilation_survives_another_run_without_locks(tmp_path, monkeypatch):
    """A second run needs the same form while the first is compiling it."""
    form = 1 * ufl.dx(ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,))))
    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    build, started = ffcx_jit._compile_objects, []

    def interleaved(*arguments, **options):
        started.append(set(tmp_path.rglob("*.c")))
        if len(started) == 1:
            jit.compile_form(MPI.COMM_SELF, form)
            assert started[0] and all(path.exists() for path in started[0])
        return build(*arguments, **options)

    monkeypatch.setattr(ffcx_jit, "_compile_objects", interleaved)
    for _ in range(2):
        assert jit.compile_form(MPI.COMM_SELF, form).ufcx_form.rank == 0
        assert len(started) == 2
    (library,) = tmp_path.glob("*.so")
    (tmp_path / "copy").mkdir()
    for name in library.name, *(path.name for path in tmp_path.glob("*.c*")):
        (tmp_path / "copy" / name).touch()  # What a crash of the machine may leave.
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path / "copy")
    assert jit.compile_form(MPI.COMM_SELF, form).ufcx_form.rank == 0
    assert (tmp_path / "copy" / library.name).stat().st_size > 0


def test_only_abandoned_drafts_are_removed(tmp_path):
    with cache.draft_folder(tmp_path) as live, cache.draft_folder(tmp_path) as old:
        os.utime(old, (0, 0))
        with cache.draft_folder(tmp_path):
            assert (live.exists(), old.exists()) == (True, False)
