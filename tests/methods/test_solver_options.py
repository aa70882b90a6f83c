"""The Krylov methods that a user may name, and the spelling of ``[solver]``."""

import functools

import numpy as np
import pytest

import dgapost
from dgapost import InputError, Method, Problem
from dgapost.methods import options, solvers
from dgapost.methods.scheme import create_scheme
from dgapost.problem.model import Model

GENERAL = ["gmres", "fgmres", "lgmres", "dgmres", "gcr", "bcgs", "fbcgs", "bcgsl", "cgs", "tfqmr"]
DEFINITE = [*GENERAL, "minres", "cg", "fcg", "cr", "pipecg", "groppcg"]
SUITED = {"sipg": DEFINITE, "conforming": DEFINITE, "bsdg": [*GENERAL, "minres"], "nipg": GENERAL}


@functools.cache
def bound(name):
    domain = dgapost.shape("unit_square", 40 if name == "conforming" else 8)
    scheme = create_scheme(Method(name), Model(Problem(source=1), domain))
    return scheme, scheme.model.bind(domain)


def solved(name, **given):
    scheme, level = bound(name)
    solution = scheme.solve(level, solvers.Request(given))
    return solution, solution.level.values[scheme.u]


@pytest.mark.long
@pytest.mark.parametrize("name", SUITED)
def test_each_krylov_method_solves_a_large_system(monkeypatch, name):
    monkeypatch.setitem(solvers.DIRECT_LIMIT, 2, 0)
    _, direct = solved(name, pc_type="lu")
    for method in [*DEFINITE, "bicg", "richardson"]:
        solution, values = solved(name, ksp_type=method)
        assert np.abs(values - direct).max() < 1e-7, method
        assert solution.solver["ksp"] == method
        assert (solution.solver["pc"] == "mg") == (method in SUITED[name])
        assert any("does not go with" in n for n in solution.notes) == (method not in SUITED[name])


@pytest.mark.parametrize(("name", "method"), [("nipg", "minres"), ("bsdg", "cg"), ("sipg", "bicg")])
def test_a_method_that_cannot_use_multigrid_is_refused_with_it(name, method):
    with pytest.raises(InputError, match=f"{method} does not go with multigrid.*Use one of.*gmres"):
        solved(name, ksp_type=method, pc_type="mg")


def test_keys_and_solvers_match_in_any_case():
    solution, _ = solved("sipg", PC_Type="MG", KSP_TYPE="GMRES", Ksp_Rtol=1e-3)
    assert (solution.solver["ksp"], solution.solver["pc"], solution.notes) == ("gmres", "mg", ())
    assert solution.solver["iterations"] < solved("sipg", pc_type="mg")[0].solver["iterations"] / 2
    given = {"-KSP_view": ":Out.TXT", "mat_mumps_ICNTL_14": 50}
    assert options.user_options(given) == {"ksp_view": ":Out.TXT", "mat_mumps_icntl_14": 50}


@pytest.mark.parametrize("other", ["PC_TYPE", "-pc_type"])
def test_a_key_that_stands_twice_is_refused(other):
    with pytest.raises(InputError, match="'pc_type' stands twice"):
        solved("sipg", pc_type="lu", **{other: "mg"})


def test_an_override_replaces_a_key_in_another_case(tmp_path):
    path = tmp_path / "problem.toml"
    path.write_text('mesh.shape = "unit_square"\n[Solver]\nPC_TYPE = "lu"\n')
    given = dgapost.load(path, "solver.pc_Type=mg", "SOLVER.ksp_type=bcgs")["solver"]
    assert options.user_options(given) == {"pc_type": "mg", "ksp_type": "bcgs"}
