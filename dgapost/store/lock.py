"""Keep two runs from writing one folder of results, also from different nodes of a cluster.

A file system's own locks may be missing, or hold within one node only. So each run puts a file of
its own into the folder, its *claim*, and then looks for others: of two runs, at least one sees the
other. A claim is touched as long as its run lives, so that of a killed run goes stale.
"""

import contextlib
import fcntl
import hashlib
import os
import random
import re
import secrets
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from dgapost.errors import DgapostError, InputError

BEAT = 1.0
STALE = 30.0
"""The seconds between two touches of a claim, and those without one after which it is void."""

GRACE = 5.0
"""The seconds that a rival gets to end. A launcher returns before its killed ranks are gone."""

_CLAIM = re.compile(r"\.lock-(?P<host>.*)-(?P<system>\w{12})-(?P<pid>\d{1,9})-\w{8}")

# A process and not a thread, since PETSc holds Python's lock throughout a factorisation. Its input
# closes when the run ends, however that ends.
_HEARTBEAT = """
import os, select, signal, sys
for number in signal.SIGHUP, signal.SIGINT, signal.SIGTERM:
    signal.signal(number, signal.SIG_IGN)
while not select.select([0], [], [], float(sys.argv[2]))[0]:
    try:
        os.utime(sys.argv[1])
    except OSError:
        pass
"""


def _system() -> str:
    """Return a name that processes share if they can see each other's process numbers."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


def _has_ended(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(pid)


def _is_locked(path: Path) -> bool:
    """Tell whether the file system knows of a lock on a claim. That it does not proves nothing."""
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _touched(path: Path) -> float:
    """Return when a file was touched, by its server's clock. Opening it bypasses NFS's cache."""
    with contextlib.suppress(PermissionError), open(path, "rb") as file:
        return os.fstat(file.fileno()).st_mtime
    return path.stat().st_mtime


def _is_live(claim: Path, name: re.Match[str], now: float) -> bool:
    """Tell whether a claim's run lives. If nothing else tells, wait for its next touch."""
    if _is_locked(claim):
        return True
    if name["system"] == _system() and _has_ended(int(name["pid"])):
        return False
    with contextlib.suppress(FileNotFoundError):
        last = _touched(claim)
        deadline = time.monotonic() + STALE - max(now - last, 0)
        while time.monotonic() < deadline:
            time.sleep(BEAT / 4)
            if _touched(claim) != last:
                return True
    return False


def _rival(mine: Path) -> str:
    """Describe another run that claims the folder, or return "". Void claims are removed."""
    now = _touched(mine)
    for claim in mine.parent.iterdir():
        if claim != mine and (name := _CLAIM.fullmatch(claim.name)):
            if _is_live(claim, name, now):
                return f"process {name['pid']} on {name['host']}"
            claim.unlink(missing_ok=True)
    return ""


@contextlib.contextmanager
def _claim(folder: Path) -> Iterator[Path]:
    """Yield a new claim, and keep it alive."""
    host = re.sub(r"[^A-Za-z0-9.-]", "_", socket.gethostname())[:64]
    path = folder / f".lock-{host}-{_system()}-{os.getpid()}-{secrets.token_hex(4)}"
    command = [sys.executable, "-I", "-S", "-c", _HEARTBEAT, str(path.absolute()), str(BEAT)]
    try:
        # NFS grants an exclusive lock only on a file that is open for writing.
        with open(path, "xb") as file:
            with contextlib.suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            ) as heartbeat:
                try:
                    yield path
                finally:
                    heartbeat.kill()
    finally:
        with contextlib.suppress(OSError):
            path.unlink()


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[Path]:
    """Create a folder and hold it. Yield the claim, for ``require_held``."""
    deadline = time.monotonic() + GRACE
    while True:
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                claim = stack.enter_context(_claim(folder))
                rival = _rival(claim)
            except OSError as error:
                raise DgapostError(f"cannot write {folder}: {error.strerror}.") from None
            if not rival:
                yield claim
                return
        if time.monotonic() > deadline:
            raise InputError(f"another run ({rival}) is writing to {folder}. Wait for it to end.")
        # Two runs that start at once may both step back, so their pauses differ.
        time.sleep(random.SystemRandom().uniform(0, 0.3))


def require_held(claim: Path) -> None:
    """Fail if a claim is gone, as when its run was suspended and another took it for dead."""
    if not claim.exists():
        raise DgapostError(
            f"this run no longer holds {claim.parent}: another run took it over, or it was removed."
        )
