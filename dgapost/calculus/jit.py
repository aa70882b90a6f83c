"""Compile forms on all ranks, through a cache that killed and simultaneous runs leave whole."""

import sysconfig
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx
import ufl
from ffcx.codegeneration.jit import _compilation_signature, _compute_option_signature
from ffcx.naming import compute_signature

from dgapost.native.library import cache_folder, compilation_failure
from dgapost.parallel import together
from dgapost.store.cache import draft_folder


def _file_names(form: ufl.Form) -> list[str]:
    """Return the files that FFCx needs to load a form. It looks for the last one first."""
    jit = dolfinx.jit.get_options()
    tag = _compute_option_signature(ffcx.get_options({"scalar_type": dolfinx.default_scalar_type}))
    tag += _compilation_signature(jit["cffi_extra_compile_args"], jit["cffi_debug"])
    module = f"libffcx_forms_{compute_signature([form], tag)}"
    return [module + end for end in (sysconfig.get_config_var("EXT_SUFFIX"), ".c.cached", ".c")]


def _compile_in(folder: Path, form: ufl.Form) -> Any:
    options = {"cache_dir": folder, "timeout": 1}
    return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)


def _load_or_compile(form: ufl.Form) -> Any:
    """FFCx sees the cache only if the form is there, as it would wait for one that is half made."""
    cache, names, damaged = cache_folder(), _file_names(form), False

    def cached() -> bool:
        return all((cache / name).exists() for name in names)

    if cached():
        try:
            return _compile_in(cache, form)
        except (ImportError, OSError):
            damaged = True
    with draft_folder(cache) as draft:
        compiled = _compile_in(draft, form)
        # Another run may have been quicker, and NFS would pull its library from under it.
        if damaged or not cached():
            for name in names:
                (draft / name).replace(cache / name)
    return compiled


def _compile_here(form: ufl.Form) -> Any:
    try:
        return _load_or_compile(form)
    except Exception as error:
        raise compilation_failure("a form", f"{type(error).__name__}: {error}") from error


def compile_form(comm: MPI.Comm, form: ufl.Form) -> Any:
    """Return the compiled form. Rank 0 goes first, so that the others find it in the cache."""
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if my_turn:
                compiled = _compile_here(form)
    return compiled
