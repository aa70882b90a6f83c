"""Draw the line of progress on standard error. ``progress`` runs this file as a program.

A thread would not do, since a factorisation holds Python's lock for as long as it takes.

Each line of the input has a task, a tab and its stage. An empty line asks to clear the terminal's
line, and is answered by one byte. The argument is the process that has the terminal.
"""

import contextlib
import os
import select
import sys
import time

DELAY = 2.0
"""The seconds after other output until the line appears. A launcher has passed that on by then."""

_TICK = 0.25

_ERASE = "\r\x1b[K"


def _in_foreground(process: str) -> bool:
    """Tell whether a process is not a job in the background of its terminal, if Linux says."""
    try:
        with open(f"/proc/{process}/stat") as file:
            _, _, group, _, _, foreground = file.read().rpartition(")")[2].split()[:6]
    except OSError:
        return True
    return foreground in (group, "-1")


def _fitted(text: str, seconds: float) -> str:
    """Return a line that does not wrap. The text is cut, and not the time."""
    minutes, rest = divmod(int(seconds), 60)
    clock = f", {minutes} min {rest} s" if minutes else f", {rest} s"
    columns = os.get_terminal_size(2).columns or 80
    return (text[: max(columns - 1 - len(clock), 0)] + clock)[: columns - 1]


class _Line:
    """The cursor rests at its start, so that a library's own output writes over it."""

    def __init__(self, process: str) -> None:
        self._process = process
        self._drawn = ""

    def draw(self, text: str) -> None:
        if text != self._drawn and _in_foreground(self._process):
            os.write(2, f"{_ERASE}{text}\r".encode())
        self._drawn = text


def _follow(line: _Line) -> None:
    task = stage = ""
    started = printed = time.monotonic()
    pending = b""
    while True:
        if select.select([0], [], [], _TICK)[0]:
            if not (received := os.read(0, 1 << 16)):
                return
            *requests, pending = (pending + received).split(b"\n")
            for request in requests:
                if not request:
                    line.draw("")
                    printed = time.monotonic()
                    os.write(1, b".")
                    continue
                name, stage = request.decode().split("\t")
                if name and name != task:
                    task = name
                    started = time.monotonic()
        now = time.monotonic()
        if task and now - printed > DELAY:
            line.draw(_fitted(f"{task}: {stage}" if stage else task, now - started))


def main() -> None:
    """Draw until the input ends, as it also does if the run is killed, or the terminal goes."""
    line = _Line(sys.argv[1])
    with contextlib.suppress(OSError):
        _follow(line)
        line.draw("")


if __name__ == "__main__":
    main()
