"""A seeded fuzz of a parser, in a process with caps on time and memory.

``check(read, [path, ...], rounds)`` damages each sample in place, so that the files beside it are
found, and calls ``read(path)``. That must return, or raise an InputError of one short line.
"""

import collections
import importlib
import pickle
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
from support import find_test_modules, python

SECONDS = 5
"""The processor time for one damaged file."""

MEMORY = 512 << 20
"""What the reading may take, beyond what the process holds when it starts."""

NUMBERS = [0, 1, -1, 2, 7, 999, 10**7, 2**31 - 1, 2**31, 2**32, 10**12, 2**53, 2**63 - 1, 10**30]
WORDS = [b"", b"nan", b"1e400", b"-inf", b"0.5", b"x", b"\0", b"\xff", b"1 1", b"\n", b"9" * 5000]


def pick(random, options):
    return options[random.integers(len(options))]


def spans(pattern, content):
    return [found.span() for found in re.finditer(pattern, content)] or [(0, 0)]


def replaced(content, span, new):
    return content[: span[0]] + new + content[span[1] :]


def cut_off(random, content):
    return content[: random.integers(len(content))]


def cut_out(random, content):
    start = random.integers(len(content))
    return replaced(content, (start, start + pick(random, [1, 2, 4, 8, 50])), b"")


def swapped(random, content):
    pattern = pick(random, [rb"[-\w.]+", rb"[^\n]*\n", rb'"[^"<>=]*"'])
    options = spans(pattern, content)
    one, other = sorted([pick(random, options), pick(random, options)])
    first, second = content[slice(*one)], content[slice(*other)]
    return replaced(replaced(content, other, first), one, second) if one != other else content


def line_lost_or_doubled(random, content):
    span = pick(random, spans(rb"[^\n]*\n", content))
    return replaced(content, span, content[slice(*span)] * pick(random, [0, 2]))


def other_count(random, content):
    """Replace an integer: any, or one near a heading, where the counts are."""
    after_heading = rb"[A-Za-z][^\n\d]*\n?((?:[ \t]*-?\d+\b){1,4})"
    start, end = 0, len(content)
    if random.integers(2) and (headings := list(re.finditer(after_heading, content))):
        start, end = pick(random, headings).span(1)
    span = pick(random, spans(rb"-?\d+", content[start:end]))
    return replaced(content, (start + span[0], start + span[1]), b"%d" % pick(random, NUMBERS))


def other_binary_count(random, content):
    size = pick(random, [4, 8])
    start = pick(random, spans(rb"(?<=[\0\n])[\1-\40]\0\0\0|\0\0\0[\1-\40]", content))[0]
    number = pick(random, NUMBERS) % 256**size
    new = number.to_bytes(size, pick(random, ["little", "big"]))
    return replaced(content, (start, start + size), new)


def other_word(random, content):
    return replaced(content, pick(random, spans(rb"[-\w.]+", content)), pick(random, WORDS))


def other_bytes(random, content):
    start = random.integers(len(content))
    return replaced(content, (start, start + 2), random.bytes(2))


def damaged(random, content):
    """Return a file with one fault, or now and then two."""
    faults = [cut_off, cut_out, swapped, swapped, line_lost_or_doubled, other_word, other_bytes]
    faults += [other_count] * 3 + [other_binary_count] * (4 if b"\0" in content else 0)
    for _ in range(pick(random, [1, 1, 1, 2])):
        content = pick(random, faults)(random, content) or b" "
    return content


def check(read, paths, rounds, seed=0):
    """Fuzz each sample, and return how often it was ``"read"`` and ``"refused"``, by its name.

    ``read`` is a function of a module that takes a path.
    """
    with tempfile.TemporaryDirectory() as folder:
        call = Path(folder, "call")
        call.write_bytes(pickle.dumps((read.__module__, read.__name__, paths, rounds, seed)))
        done = python(__file__, call)
        assert done.returncode == 0, done.stdout[-500:] + done.stderr[-4000:]
        return pickle.loads(call.read_bytes())


def _cap():
    import psutil

    def too_slow(*_):
        raise SystemExit(f"{''.join(traceback.format_stack())}A file took over {SECONDS} s.")

    held = psutil.Process().memory_info().vms
    resource.setrlimit(
        resource.RLIMIT_AS, (held + MEMORY, resource.getrlimit(resource.RLIMIT_AS)[1])
    )
    signal.signal(signal.SIGPROF, too_slow)


def _outcome(read, path):
    from dgapost import InputError

    signal.setitimer(signal.ITIMER_PROF, SECONDS)
    try:
        read(path)
    except InputError as error:
        message = str(error).replace(str(path.parent), "")
        assert 10 < len(message) < 600 and "\n" not in message, message
        return "refused"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def _run(module, name, paths, rounds, seed):
    read, counts = getattr(importlib.import_module(module), name), {}
    for path in paths:
        read(path)
    _cap()
    warnings.simplefilter("error", RuntimeWarning)
    for path in paths:
        random, content = np.random.default_rng(seed), path.read_bytes()
        counts[path.name] = collections.Counter()
        for turn in range(rounds):
            print(f"{path}, round {turn}", flush=True)  # A failure leaves its file there.
            path.write_bytes(damaged(random, content))
            counts[path.name][_outcome(read, path)] += 1
        path.write_bytes(content)
    return counts


if __name__ == "__main__":
    find_test_modules()
    _call = Path(sys.argv[1])
    _call.write_bytes(pickle.dumps(_run(*pickle.loads(_call.read_bytes()))))
