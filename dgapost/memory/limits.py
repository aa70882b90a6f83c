"""Find the limits on a process's memory: the machine's, its control groups' and its own."""

import contextlib
import ctypes
import os
import resource
import socket
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from dgapost.errors import real

STATED = "DGAPOST_MEMORY_GB"
PROC = Path("/proc/self")

# By the type of the mount: the limit, the usage, and the prefix of the page cache's statistics.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


@dataclass(frozen=True)
class Pool:
    """Memory that one or more ranks draw on.

    Attributes:
        place: Where it is, in words.
        key: Tells it from other pools of that description.
        size: The bytes that are still free, or if ``whole`` all that the ranks may hold.
    """

    place: str
    key: object
    size: float
    whole: bool = False


def resident() -> int:
    """Return the bytes that this process holds."""
    return psutil.Process().memory_info().rss


def peak() -> int:
    """Return the most that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def release() -> None:
    """Give freed memory back to the system, if the C library can."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    """Yield the type and folder of this process's groups and of those above, whose limits count."""
    groups = {}
    for line in (PROC / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in (PROC / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, system = line.partition(" - ")
        kind = system.partition(" ")[0]
        root, point = mount.split()[3:5]
        # A container may have only its own part of the hierarchy mounted.
        if kind in groups and groups[kind].is_relative_to(root):
            inner = groups[kind].relative_to(root)
            yield from ((kind, point / folder) for folder in (inner, *inner.parents))


def _free_in_cgroup(kind: str, folder: Path) -> int:
    """The page cache counts as used, but gives way. Fails for a group without a limit."""
    limit, usage, prefix = _CGROUP_FILES[kind]
    free = int((folder / limit).read_text()) - int((folder / usage).read_text())
    statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    return free + sum(int(statistics.get(f"{prefix}{a}active_file", 0)) for a in ("", "in"))


def pools() -> list[Pool]:
    """Return all that limits this process. Swap does not count: a solve in it does not end."""
    host = socket.gethostname()
    if stated := os.environ.get(STATED):
        return [Pool(f"on {host} by {STATED}", None, 1e9 * real(STATED, stated, above=0), True)]
    available = [Pool(f"on {host}", None, psutil.virtual_memory().available)]
    with contextlib.suppress(OSError, ValueError):
        for kind, folder in _cgroup_folders():
            with contextlib.suppress(OSError, ValueError):
                place = f"within the limit of the job or container on {host}"
                available.append(Pool(place, folder, _free_in_cgroup(kind, folder)))
    used = psutil.Process().memory_info()
    for flag, which, taken in (
        ("-v", resource.RLIMIT_AS, used.vms),
        ("-d", resource.RLIMIT_DATA, getattr(used, "data", 0)),
    ):
        if (limit := resource.getrlimit(which)[0]) != resource.RLIM_INFINITY:
            available.append(Pool(f"within ulimit {flag} on {host}", os.getpid(), limit - taken))
    return available


def _amount(size: float) -> str:
    return f"{size / 1e9:,.{2 if size < 1e10 else 0}f} GB"


def shortage(comm: Any, need: float) -> str:
    """Say what is needed and what there is, or return "" if all fits. Collective.

    Args:
        comm: The ranks. Those on one node share its memory.
        need: The bytes that this rank will hold in all.
    """
    users: dict[tuple[str, object], list[tuple[Pool, float, int]]] = {}
    for their_pools, their_need, held in comm.allgather((pools(), need, resident())):
        # A hierarchy that is mounted twice shows one pool twice.
        for key, pool in {(pool.place, pool.key): pool for pool in their_pools}.items():
            users.setdefault(key, []).append((pool, max(their_need, held), held))
    short = []
    for shares in users.values():
        pool = shares[0][0]
        needed = sum(s[1] for s in shares)
        held = sum(s[2] for s in shares)
        room = pool.size if pool.whole else held + max(pool.size, 0)
        if needed > room:
            ranks = f" for {len(shares)} rank{'s' * (len(shares) > 1)}" * (comm.size > 1)
            text = f"about {_amount(needed)} of memory{ranks}, and there is {_amount(room)}"
            short.append((room / needed, f"{text} {pool.place}"))
    return min(short)[1] if short else ""
