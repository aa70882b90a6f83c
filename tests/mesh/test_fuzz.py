"""Damaged Gmsh and XDMF files give a mesh or one clear refusal, in bounded time and memory."""

import fuzz
import pytest
from msh_files import WRITERS, Writer
from xdmf_files import variants

from dgapost.mesh.first.elements import collect
from dgapost.mesh.readers.gmsh import read_gmsh
from dgapost.mesh.readers.xdmf import read_xdmf


def read(path):
    if path.suffix == ".msh":
        return collect(read_gmsh(path.read_bytes()))
    return collect(read_xdmf(path.read_bytes(), path.parent))


def samples(folder):
    contents = {f"{name}.xdmf": content for name, content in variants(folder).items()}
    for writer in WRITERS:
        contents[f"{writer}.msh"] = writer.content()
    for writer in Writer("2.2"), Writer("4.1", "<"):
        data = writer.data("NodeData", "u", {5: [1]}) + writer.data("ElementData", "k", {2: [1, 2]})
        contents[f"{writer}-data.msh"] = writer.content() + data
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in contents]


@pytest.mark.parametrize(
    ("rounds", "seed"), [(20, 0), pytest.param(400, 1, marks=pytest.mark.long)]
)
def test_damaged_files(tmp_path, rounds, seed):
    for name, count in fuzz.check(read, samples(tmp_path), rounds, seed).items():
        assert count.total() == rounds
        assert count["refused"] > rounds / 4, name


def crashing(path):
    return path.read_bytes() == b"1 2 3" or [][0]


def greedy(path):
    return path.read_bytes() == b"1 2 3" or bytearray(2 * fuzz.MEMORY)


def endless(path):
    while path.read_bytes() != b"1 2 3":
        pass


@pytest.mark.long
@pytest.mark.parametrize(
    ("reader", "sign"), [(crashing, "IndexError"), (greedy, "MemoryError"), (endless, "took over")]
)
def test_the_fuzz_finds_a_bad_reader(tmp_path, reader, sign):
    (tmp_path / "sample").write_bytes(b"1 2 3")
    with pytest.raises(AssertionError, match=sign):
        fuzz.check(reader, [tmp_path / "sample"], 20)
