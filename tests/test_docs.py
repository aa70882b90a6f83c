"""Run the code blocks of each page, in order, in a folder that has the demos."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, python

import dgapost

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def runnable(script):
    """Leave out Docker and the benchmarks, and only let make find its targets."""
    script = re.sub(r"(?m)^docker .*", "", script)
    script = re.sub(r"(?m)^.*python (benchmarks/\S+).*", r'test -f "$CLONE/\1"', script)
    return re.sub(r"(?m)^make ", 'make --dry-run -C "$CLONE" ', script)


@pytest.mark.long
@each_page
def test_the_blocks_run(tmp_path, page):
    shutil.copytree(ROOT / "demos", tmp_path / "demos")
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    program = ""
    for kind, text in re.findall(r"(?ms)^```(\w*)\n(.*?)^```$", page.read_text()):
        assert kind in ("toml", "sh", "python", "text")
        if kind == "toml":
            name = re.match(r"# (\w+\.toml)\n", text)[1]
            (tmp_path / name).write_text(text)
            dgapost.load(tmp_path / name)
        elif kind == "sh":
            done = subprocess.run(
                ["bash", "-e", "-c", runnable(text)],
                cwd=tmp_path,
                env=os.environ | {"PATH": path, "CLONE": str(ROOT)},
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, text + done.stdout + done.stderr
        elif kind == "python":
            program += text
    if program:
        done = python("-m", "mpi4py", "-c", program, ranks=2, cwd=tmp_path)
        assert done.returncode == 0, done.stdout + done.stderr


@each_page
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = Path(page.parent, file) if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_each_public_name_is_in_the_manual():
    from dgapost import forms

    text = "".join((ROOT / "docs" / name).read_text() for name in ("python.md", "new-pdes.md"))
    assert [name for name in dgapost.__all__ + forms.__all__ if f"`{name}" not in text] == []
