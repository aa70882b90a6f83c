"""The C loops get IEEE arithmetic from any compiler's flags, or are refused."""

import ctypes
import platform
import subprocess
import sys

import numpy as np
import pytest

from dgapost import SolveError
from dgapost.native import library


@pytest.fixture
def compiled_by(monkeypatch, tmp_path):
    """Compile the self-test alone, which is quick, into a cache of its own."""
    monkeypatch.setattr(library, "_SOURCES", [s for s in library._SOURCES if s.name == "strict.c"])
    monkeypatch.setattr(library, "cache_folder", lambda: tmp_path)

    def build(compiler):
        monkeypatch.setenv("CC", compiler)
        return library._library.__wrapped__()

    return build


def test_flags_in_the_compilers_name_are_overruled_and_each_has_its_library(compiled_by, tmp_path):
    for flags in "", "-ffinite-math-only", "-ffast-math", "-Ofast":
        assert library._broken_rule(compiled_by(f"cc {flags}")) == ""
    assert len(list(tmp_path.glob("*.so"))) == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-ffast-math", "strict floating point is needed"),
        ("-ffinite-math-only", "strict floating point is needed"),
        ("-ffinite-math-only -U__FINITE_MATH_ONLY__", "ignores infinities"),
        ("-fassociative-math -fno-signed-zeros -fno-trapping-math", "reorders sums"),
        ("-freciprocal-math", "divides by multiplying"),
    ],
)
def test_a_compiler_that_insists_is_refused_and_leaves_nothing(
    compiled_by, tmp_path, flags, message
):
    with pytest.raises(SolveError, match=message):
        compiled_by(f"""sh -c 'cc "$@" {flags}' cc""")
    assert not list(tmp_path.rglob("*.so"))


def test_a_strict_compiler_need_not_know_the_flags(compiled_by):
    picky = """sh -c 'case "$*" in *-fno-fast-math*) exit 1;; esac; cc "$@"' cc"""
    assert library._broken_rule(compiled_by(picky)) == ""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it sets a register of that processor")
def test_flush_to_zero_is_undone_before_a_loop(tmp_path):
    source, built = tmp_path / "flush.c", tmp_path / "flush.so"
    source.write_text("#include <xmmintrin.h>\nvoid flush(void) { _mm_setcsr(0x9fc0); }\n")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", built], check=True)
    library.number_keys(np.arange(2))
    ctypes.CDLL(str(built)).flush()
    flushed = sys.float_info.min / 2 == 0
    library.number_keys(np.arange(2))
    assert flushed and sys.float_info.min / 2 > 0
