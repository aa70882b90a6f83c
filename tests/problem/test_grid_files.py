"""Grids as spreadsheets and scripts save them."""

import io

import numpy as np
import pytest

from dgapost import InputError
from dgapost.problem import grid_file

VALUES = [[1.5, -20, 3e-4], [4, 0.25, 1234.5]]
PLAIN = "1.5,-20,3e-4\n4,0.25,1234.5\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="grid.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return grid_file.read_grid(tmp_path / name)

    return read


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.strip(),
        EUROPEAN,
        *(PLAIN.replace(",", mark) for mark in (";", "\t", " ", "   ", ", ", ",\t", "|", "\t ")),
        *(EUROPEAN.replace(";", mark) for mark in ("\t", " ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", " \n")),
        *(PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        f"\n,,\n{PLAIN},,\n\n",
        f"sep=;\n{EUROPEAN}",
        f'"sep=,"\n{PLAIN}',
        f"# k; in mD\n% more\n{PLAIN} # end",
        '"# k, in mD",,\n1.5,-20,3e-4 # lowest\n4,0.25,1234.5',
        '"1.5","-20","3e-4"\n"4","0.25","1,234.5"',
        '"1,5",-20,"3,0E-04"\n4,"0,25","1.234,5"',
        "1,5;\N{MINUS SIGN}20;3D-4\n+4;,25;1\N{NO-BREAK SPACE}234,5",
        npy(VALUES),
        npy(np.asfortranarray(VALUES, ">f8")),
    ],
)
def test_each_spelling_gives_the_same_grid(read, content):
    values, notes = read(content)
    assert values.tolist() == VALUES and notes == []


@pytest.mark.parametrize(
    ("content", "values", "note"),
    [
        ("1,5\n2,5", [[1, 5], [2, 5]], "read as two numbers"),
        ("sep=,\n1,5\n2,5", [[1, 5], [2, 5]], ""),
        ("sep=;\n1,5\n2,5", [[1.5], [2.5]], ""),
        ("1,234;0,5", [[1.234, 0.5]], ""),
        ("1.234;7", [[1.234, 7]], "decimal point"),
        ("0,1,2\n7,3,9", [[0, 1, 2], [7, 3, 9]], "row 1 counts from 0"),
        ("0.0,1,2\n7,3,9.5", [[0, 1, 2], [7, 3, 9.5]], ""),
        ("0,1,2\n0.5,1.5,2.5", [[0, 1, 2], [0.5, 1.5, 2.5]], ""),
        ("5.5,2,\n4,7,,\n", [[5.5, 2], [4, 7]], "empty column"),
        (";5;2\n;4;7", [[5, 2], [4, 7]], "empty column"),
        ("1\n2\n3", [[1], [2], [3]], ""),
        ("1 100\n1 200", [[1, 100], [1, 200]], ""),
    ],
)
def test_what_is_open_gets_a_note(read, content, values, note):
    found, notes = read(content)
    assert found.tolist() == values
    assert len(notes) == bool(note) and note in "".join(notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("# only\n,,\n", "no numbers"),
        ("# k\n5,2,3\n4,5\n", "row 3 has 2 numbers, but row 2 has 3"),
        ("5,2,3\n4,,6", "row 2, column 2: it is empty"),
        ("5\t2\t3\n4\t\t6", "row 2, column 2: it is empty"),
        ("5,2,3\n,5,6", "row 2, column 1: it is empty"),
        ("5,2,3\n,,\n4,5,6", "row 2 is empty"),
        ("5\n\n4\n6", "row 2 is empty"),
        *((f"5,2\n4,{word}", "row 2, column 2") for word in ("nan", "-inf", "1e999", "1_0")),
        ("5,2\n#N/A,3\n4,6", "row 2, column 1: '#N/A'"),
        ("5,2\n4, #DIV/0!", "row 2, column 2: '#DIV/0!'"),
        ("5\n#REF!\n4", "row 2, column 1"),
        ("x,y,k\n0,0,1", "row 1, column 1: 'x'.*no header"),
        (",0,1\n0,5.5,6\n1,7,8", "row 1, column 1: it is empty"),
        ("0,1,2\n5.5,3,9", "row 1 counts from 0"),
        ("1,5.5\n2,3\n3,9", "column 1 counts from 1"),
        ('"1,234",5\n6,7', "may be 1.234 or 1234"),
        ("1,234;5\n6;7", "may be 1.234 or 1234"),
        ("1.234;0,5", "one decimal mark"),
        ("1,000\n2,500", "part of a number"),
        ("1 234,5\n2 345,5", "thousands"),
        (b"5,2\n\xb5", "not UTF-8"),
        (b"PK\3\4", "workbook"),
        (npy(VALUES)[:-3], "cut off"),
        (npy(VALUES)[:20], "cut off"),
        (npy(np.array([{}])), "Python objects"),
        (npy(VALUES).replace(b"(2, 3), }" + 10 * b" ", b"(2, 30000000000), }"), "cut off"),
    ],
)
def test_a_bad_grid_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(grid_file, "MAX_VALUES", 5)
    for content in PLAIN, npy(VALUES):
        with pytest.raises(InputError, match="limit of 5 values"):
            read(content)


def test_a_damaged_grid_is_read_or_refused(read):
    random, refused = np.random.default_rng(0), 0
    marks = np.frombuffer(b"\0\t\n \"#'(),.0;e{\xff", np.uint8)
    for content in 60 * [PLAIN.encode(), EUROPEAN.encode(), npy(VALUES)]:
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[random.integers(min(len(damaged), 70), size=2)] = random.choice(marks, 2)
        try:
            assert read(damaged.tobytes())[0].size <= 8
        except InputError:
            refused += 1
    assert refused > 90
