"""Named problems. Each is a commented problem file, whose first line describes it."""

from pathlib import Path

from dgapost.errors import choice

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """Return the names of the problems."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def text(name: str) -> str:
    """Return a problem's file."""
    return (_FOLDER / f"{choice('catalogue', name, names())}.toml").read_text(encoding="utf-8")


def summary(name: str) -> str:
    """Return a problem's one-line description."""
    return text(name).splitlines()[0].removeprefix("# ")
