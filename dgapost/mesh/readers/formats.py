"""The formats of mesh files, and how to tell them: by their content, or else by their suffix."""

import functools
import re
from dataclasses import dataclass
from pathlib import Path

from dgapost.errors import InputError
from dgapost.mesh.readers import gmsh
from dgapost.mesh.readers.abaqus.model import read_abaqus
from dgapost.mesh.readers.meshio_formats import (
    ansys,
    dolfin,
    exodus,
    med,
    medit,
    netgen,
    others,
    vtk,
)
from dgapost.mesh.readers.source import Reader, Source, plain
from dgapost.mesh.readers.unv import read_unv
from dgapost.mesh.readers.xdmf import read_xdmf
from dgapost.mesh.record import MeshFile
from dgapost.text import as_utf8


@dataclass(frozen=True)
class Format:
    """A format.

    Attributes:
        name: What messages call it.
        read: Its reader.
        suffixes: Those that stand for it when the content tells nothing.
        mark: A pattern for the start of its content.
        apart: Whether the reader needs limits from outside, and so a process of its own.
    """

    name: str
    read: Reader
    suffixes: tuple[str, ...] = ()
    mark: bytes = rb"(?!)"
    apart: bool = True


def _gmsh(source: Source) -> MeshFile:
    return gmsh.read_gmsh(as_utf8(source.content))


def _xdmf(source: Source) -> MeshFile:
    return read_xdmf(source.content, source.path.parent)


def _unv(source: Source) -> MeshFile:
    return read_unv(source.content)


def _plain(name: str, kind: str, mark: bytes = rb"(?!)") -> Format:
    return Format(name, functools.partial(others.read_plain, kind), (f".{kind}",), mark)


_GMSH = Format("Gmsh", _gmsh, apart=False)
_MED = Format("MED", med.read_med, (".med", ".rmed"))
_EXODUS = Format(
    "Exodus", exodus.read_exodus, (".e", ".exo", ".ex2", ".g"), rb"\ACDF[\x01\x02\x05]"
)
_BINARY = (
    _MED,
    _EXODUS,
    Format("Medit", medit.read_binary_medit, (".meshb",), rb"\A\x01\0{3}[\x01-\x04]\0{3}\x03\0{3}"),
    Format("UGRID", others.read_ugrid, (".ugrid",)),
    Format("FLAC3D", others.read_flac3d, (".f3grid",)),
    _plain("CGNS", "cgns"),
    _plain("MOAB", "h5m"),
)
_TEXT = (
    Format("XDMF", _xdmf, (".xdmf", ".xmf"), rb"<Xdmf[\s>]", apart=False),
    Format("VTU", vtk.read_vtu, (".vtu",), rb"<VTKFile\s"),
    Format("DOLFIN XML", dolfin.read_dolfin, (), rb"<dolfin[\s>]"),
    Format("VTK", vtk.read_vtk, (".vtk",), rb"\A\s*# vtk DataFile"),
    Format("UNV", _unv, (".unv",), rb"\A\s*-1[ \t]*[\r\n]+[ \t]*\d+\s", apart=False),
    Format("ANSYS", ansys.read_ansys, (), rb'\A\s*\(\s*(?:[01]\s+["A-Za-z]|2\s+[23]\s*\))'),
    Format("Medit", medit.read_medit, (".mesh",), rb"(?<![^\s])MeshVersionFormatted\s"),
    Format("Netgen", netgen.read_netgen, (".vol",), rb"(?<![^\r\n])mesh3d\s"),
    Format(
        "Abaqus", read_abaqus, (".inp",), rb"(?i)(?<![^\r\n])\*(?:heading|node|part)[ \t]*[,\r\n]"
    ),
    Format("SU2", others.read_su2, (".su2",), rb"(?<![^\r\n])NDIME *="),
    Format("Nastran", others.read_nastran, (".bdf", ".nas", ".fem"), rb"(?<![^\r\n])BEGIN BULK"),
    Format("Kratos", others.read_kratos, (".mdpa",)),
    Format("PERMAS", others.read_permas, (".post", ".dato")),
    Format("Tecplot", others.read_tecplot, (".dat", ".tec")),
    Format("TetGen", others.read_tetgen, (".node", ".ele")),
    Format("AVS UCD", others.read_avs, (".avs",), rb"\A(?:#.*\n)* *\d+(?: +\d+){4} *\r?\n"),
    _plain("PLY", "ply", rb"\Aply\s"),
    _plain("OFF", "off", rb"\AOFF\s"),
    _plain("OBJ", "obj"),
    _plain("WKT", "wkt"),
)
_GEOMETRY = {
    "STEP": ((".step", ".stp"), rb"\AISO-10303-21"),
    "IGES": ((".iges", ".igs"), rb"\A.{72}S[ 0]{6}1"),
    "STL": ((".stl",), rb"\A\s*solid.*\s+facet\s"),
    "BREP": ((".brep", ".brp"), rb"\A(?:DBRep_DrawableShape|\s*CASCADE Topology)"),
}
_HDF5, _LFS, _MFEM = b"\x89HDF", b"version https://git-lfs", b"MFEM "
_IN_HDF5 = {b"ENS_MAA": _MED, b"num_nodes": _EXODUS}
_START = 1 << 16


def _refusal(suffix: str, start: bytes) -> str:
    """Say what a file is that holds no mesh."""
    if not start.strip():
        return "the file is empty."
    if suffix == ".geo":
        return (
            "this is not a Gmsh mesh but its script, which is never run. Mesh the .geo file first."
        )
    for name, (suffixes, mark) in _GEOMETRY.items():
        if suffix in suffixes or re.search(mark, start):
            return f"this is {name} geometry, not a mesh. Mesh it first, in Gmsh or Salome."
    if start.startswith(_LFS):
        return "this is a pointer of Git LFS, not the mesh. Fetch it with: git lfs pull"
    if start.startswith(_HDF5):
        return "this HDF5 file is neither MED nor Exodus. If an .xdmf file goes with it, give that."
    if start.startswith(_MFEM):
        return "this is a mesh of MFEM, which is not supported. Save it as VTK."
    if suffix.startswith(".msh"):
        return "this is not a Gmsh mesh, nor one of ANSYS: it starts as neither does."
    names = dict.fromkeys(form.name for form in (_GMSH, *_TEXT, *_BINARY))
    return f"neither its content nor its suffix is that of a known format: {', '.join(names)}."


def identify(path: Path, content: bytes) -> Format:
    """Return a file's format, or say what else it is."""
    suffix = plain(path).suffix.lower()
    start = content[:_START]
    by_suffix = next((form for form in _BINARY + _TEXT if suffix in form.suffixes), None)
    if start.startswith(_HDF5):
        inside = (form for name, form in _IN_HDF5.items() if name in content)
        by_suffix = next(inside, by_suffix if by_suffix in _BINARY else None)
    elif marked := [form for form in _BINARY if re.search(form.mark, start)]:
        by_suffix = marked[0]
    elif by_suffix not in _BINARY or b"\0" not in start:
        start = as_utf8(content)[:_START]
        marked = [form for form in _TEXT if re.search(form.mark, start)]
        by_suffix = _GMSH if gmsh.looks_like(start) else marked[0] if marked else by_suffix
    if by_suffix is None or not start.strip() or start.startswith((_LFS, _MFEM)):
        raise InputError(_refusal(suffix, start))
    return by_suffix
