"""Fill a cache that many runs share, without locks.

Each run builds in a folder of its own, and renames the finished files into the cache. So nothing
there is ever half made, and no run waits for another or removes its work.
"""

import contextlib
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

ABANDONED = 7 * 24 * 3600
"""The seconds after which a draft is taken for that of a killed run."""


@contextlib.contextmanager
def draft_folder(cache: Path) -> Iterator[Path]:
    """Yield an empty folder on the cache's file system."""
    drafts = cache / "drafts"
    drafts.mkdir(parents=True, exist_ok=True)
    for old in drafts.iterdir():
        with contextlib.suppress(OSError):
            if time.time() - old.stat().st_mtime > ABANDONED:
                shutil.rmtree(old)
    with tempfile.TemporaryDirectory(dir=drafts, ignore_cleanup_errors=True) as folder:
        yield Path(folder)
