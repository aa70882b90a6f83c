import re
import shutil
import tomllib
import zipfile

import pytest
from support import ROOT, python


def checkout_without_links(folder):
    """Git then writes the target of a link into a plain file."""
    skipped = shutil.ignore_patterns("__pycache__")
    for name in "dgapost", "forms":
        shutil.copytree(ROOT / name, folder / name, symlinks=True, ignore=skipped)
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder)
    (folder / "dgapost" / "forms").unlink()
    (folder / "dgapost" / "forms").write_text("../forms")


def files(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.long
@pytest.mark.parametrize("link", [False, True])
def test_the_wheel_holds_every_file_with_and_without_the_link(tmp_path, link):
    checkout_without_links(tmp_path)
    expected = {f"dgapost/{name}" for name in files(tmp_path / "dgapost") - {"forms"}}
    expected |= {f"dgapost/forms/{name}" for name in files(tmp_path / "forms")}
    if link:
        (tmp_path / "dgapost" / "forms").unlink()
        (tmp_path / "dgapost" / "forms").symlink_to("../forms")
    done = python("-c", "from setuptools import build_meta as b; b.build_wheel('.')", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
    assert {"dgapost/native/walk.h", "dgapost/mesh/readers/files.py"} <= expected


def test_running_in_such_a_checkout_names_the_cause(tmp_path):
    checkout_without_links(tmp_path)
    (tmp_path / "dolfinx.py").touch()
    done = python("-S", "-m", "dgapost", "list", cwd=tmp_path)
    assert (done.returncode, "without symbolic links" in done.stderr) == (1, True)


def test_the_image_tries_the_dependencies_and_sets_nothing_of_open_mpi():
    text = (ROOT / "Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.match(r"\w+", entry)[0] for entry in project["dependencies"]}
    tried = set(re.search(r'-c "import (.*)"', text)[1].split(", "))
    tried = {{"PIL": "pillow"}.get(module, module) for module in tried}
    assert needed - tried == {"numpy", "scipy", "threadpoolctl"}
    assert "OMPI_" not in text
