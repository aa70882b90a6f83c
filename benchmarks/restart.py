"""Kill a run at 20 seeded moments. Resumed on other ranks, it must end as the unbroken run does."""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from kills import trial, unbroken

with tempfile.TemporaryDirectory() as folder:
    expected = unbroken(Path(folder, "unbroken"))
    for seed in range(20):
        how, finished = trial(seed, Path(folder, str(seed)), expected)
        print(f"{how}, after {finished} of {len(expected[1])} levels: the same end", flush=True)
