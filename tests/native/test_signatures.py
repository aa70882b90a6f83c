"""The declared signatures are those of the C files, and no other arguments reach C."""

import math
import re

import numpy as np
import pytest

from dgapost.native import library
from dgapost.native.signatures import SIGNATURES, Array, Number

SOURCE = re.sub(
    r"(?s)/\*.*?\*/", "", "\n".join(p.read_text() for p in library._SOURCES + library._HEADERS)
)
C_NAMES = {"bool": "uint8_t", "float64": "double"}


def defined_functions():
    """Return the result and the parameters of each function that is not static."""
    (pattern,) = re.findall(r"#define PATTERN (.*)", SOURCE)
    text = re.sub(r"\bindex_t\b", "int64_t", SOURCE.replace("(PATTERN,", f"({pattern},"))
    heads = re.findall(r"(?m)^(?!static|INLINE)(\w[\w ]*[ *])(\w+)\(([^(){};]*)\)\s*\{", text)
    return {
        name: (result.strip(), [" ".join(p.split()) for p in given.split(",") if p != "void"])
        for result, name, given in heads
    }


def doubles_in(struct):
    """Count the numbers in a struct that has only doubles."""
    (members,) = re.findall(r"typedef struct \{ double ([^;]*); \} " + struct + ";", SOURCE)
    return sum(math.prod(map(int, re.findall(r"\[(\d+)\]", m))) for m in members.split(","))


def agrees(in_c, name, declared):
    const, kind, stars, c_name = re.fullmatch(r"(const )?(\w+) (\**)(\w+)", in_c).groups()
    if c_name != name:
        return False
    if isinstance(declared, Number):
        return (kind, stars) == (("kernel_t", "*") if declared.is_address else ("int64_t", ""))
    if stars == "**":
        return declared == Array(np.uintp)
    if stars != "*" or declared.written == bool(const):
        return False
    dtype = np.dtype(declared.dtype).name
    if declared.record:
        return dtype == "float64" and doubles_in(kind) == math.prod(declared.record)
    return kind == C_NAMES.get(dtype, f"{dtype}_t")


def test_every_function_is_declared():
    assert set(re.findall(r"typedef (\w+) index_t;", SOURCE)) == {"int64_t"}
    assert defined_functions().keys() == SIGNATURES.keys()


@pytest.mark.parametrize("function", SIGNATURES)
def test_a_declaration_agrees_with_the_definition(function):
    result, parameters = defined_functions()[function]
    signature = SIGNATURES[function]
    assert result == ("int64_t" if signature.returns_number else "void")
    for in_c, (name, declared) in zip(parameters, signature.parameters.items(), strict=True):
        assert agrees(in_c, name, declared), in_c


def test_right_arguments_arrive():
    blocks = np.array([[[2.0, 1.0], [0.0, 4.0]]])
    expected = np.linalg.inv(blocks)
    assert library.call("invert", np.int32(2), 1, blocks) is None
    assert blocks == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2, np.eye(2)), "invert takes 3 arguments, not 2"),
        ((2, 1, np.eye(2), 0), "invert takes 3 arguments, not 4"),
        ((2.0, 1, np.eye(2)), "size must be a whole number, not float"),
        ((2, np.eye(2), 1), "count must be a whole number, not ndarray"),
        ((2, 1, 0), "blocks must be an array, not int"),
        ((2, 1, np.eye(2, dtype=np.float32)), "blocks must hold float64, not float32"),
        ((2, 1, np.eye(2, dtype=np.dtype(float).newbyteorder())), "blocks must hold float64"),
        ((2, 1, np.eye(2).T), "blocks must be C-contiguous"),
        ((2, 1, np.eye(4)[::2, ::2]), "blocks must be C-contiguous"),
        ((2, 1, np.frombuffer(np.eye(2).tobytes())), "blocks must be writable"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(TypeError, match=message):
        library.call("invert", *arguments)


def test_records_of_another_size_are_refused():
    with pytest.raises(TypeError, match=r"boxes must end in the axes \(2, 3\)"):
        library.call("overlay_tree", 1, np.zeros((1, 2, 2)), np.arange(1), np.zeros((2, 2, 3)))
