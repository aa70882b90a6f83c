"""The mutants that the TOML files beside this one list."""

import tomllib
from dataclasses import dataclass
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
PACKAGE = FOLDER.parent.parent / "dgapost"


@dataclass(frozen=True)
class Mutant:
    """One edit that takes a term out of a proof, or halves it.

    Attributes:
        topic: The name of the file that lists it.
        section: The heading in docs/mathematics.md or docs/enclosures.md that states the term.
        term: The term, in a few words.
        file: The file within the package.
        old: Text that occurs once in that file.
        new: What takes its place.
        test: The test that must then fail, as a pytest node within tests/.
    """

    topic: str
    section: str
    term: str
    file: str
    old: str
    new: str
    test: str

    def __str__(self):
        return f"{self.topic}: {self.term}"

    def source(self):
        """Return the text of the edited file."""
        text = (PACKAGE / self.file).read_text()
        if (count := text.count(self.old)) != 1 or self.old == self.new:
            raise ValueError(f"{self}: {self.old!r} occurs {count} times in {self.file}, or stays.")
        return text.replace(self.old, self.new)


def all_mutants():
    return [
        Mutant(topic=path.stem, **entry)
        for path in sorted(FOLDER.glob("*.toml"))
        for entry in tomllib.loads(path.read_text())["mutant"]
    ]
