"""Named problems. Each is a commented problem file, whose first line describes it."""

import re
import tomllib
from pathlib import Path

from dgapost.errors import choice

_FOLDER = Path(__file__).parent

_AUTO = """[method]
name = "auto"     # the cheapest scheme that gives the proof; or sipg, conforming, ...
degree = "auto"   # chosen for each cell; or one for all, from 1 to 8
"""


def names() -> list[str]:
    """Return the names of the problems."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def text(name: str) -> str:
    """Return a problem's file."""
    return (_FOLDER / f"{choice('catalogue', name, names())}.toml").read_text(encoding="utf-8")


def starter(name: str) -> str:
    """Return a problem's file with "auto" as its method, unless it shows a method or estimator."""
    whole = text(name)
    tables = tomllib.loads(whole)
    method = tables.get("method", {})
    if "estimator" in tables or method.get("name", "sipg") != "sipg":
        return whole
    if not method:
        return f"{whole.rstrip()}\n\n{_AUTO}"
    return re.sub(r"(?m)^\[method\].*\n((name|degree) = .*\n)*", _AUTO, whole)


def summary(name: str) -> str:
    """Return a problem's one-line description."""
    return text(name).splitlines()[0].removeprefix("# ")
