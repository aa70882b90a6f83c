"""Kill runs at 30 seeded moments. Resumed on other ranks, each must end as the unbroken one."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from kills import AUTO, trial, unbroken

for more, count in ((), 20), (AUTO, 10):
    with tempfile.TemporaryDirectory() as folder:
        expected = unbroken(Path(folder, "unbroken"), more)
        for seed in range(count):
            how, finished = trial(seed, Path(folder, str(seed)), expected, more)
            print(f"{how}, after {finished} of {len(expected[1])} levels: the same end", flush=True)
