"""Give a mesh the facet tags of a second file, which may have other nodes or number them anew."""

import dataclasses

import numpy as np

from dgapost.errors import InputError, place
from dgapost.mesh.readers.builder import joined
from dgapost.mesh.record import SHAPES, Block, MeshFile

_DIGITS = 1e-5
"""By how much of the largest coordinate a file of six digits may misplace a node."""

_NEARER = 0.01
"""A node is at most this share as far from its match as from any other."""


def _dimension(block: Block) -> int:
    return SHAPES[block.shape][0]


def _corners(block: Block, file: MeshFile) -> np.ndarray:
    rows = block.nodes[:, : SHAPES[block.shape][1]]
    if rows.min() < 0 or rows.max() >= len(file.points):
        raise InputError("an element uses a node that its file does not have.")
    return rows


def _matches(mesh: MeshFile, used: np.ndarray, other: MeshFile, wanted: np.ndarray) -> np.ndarray:
    """Return the rows in the mesh of some nodes of the other file."""
    from scipy.spatial import KDTree

    axes = min(mesh.points.shape[1], other.points.shape[1])
    if np.array_equal(mesh.points[:, :axes], other.points[:, :axes]):
        return wanted  # So the two banks of a slit stay apart.
    ours = mesh.points[used].astype(float)
    theirs = other.points[wanted].astype(float)
    if not (np.isfinite(ours).all() and np.isfinite(theirs).all()):
        raise InputError("a node's coordinates are not numbers.")
    allowed = _DIGITS * np.abs(ours).max()
    if any((np.ptp(points[:, axes:], axis=0) > allowed).any() for points in (ours, theirs)):
        raise InputError("it does not fit the mesh: their nodes differ in dimension.")
    distances, nearest = KDTree(ours[:, :axes]).query(theirs[:, :axes], k=2)
    if (
        twice := (distances[:, 1] <= allowed) & (distances[:, 0] >= _NEARER * distances[:, 1])
    ).any():
        raise InputError(
            f"the mesh has several nodes at {place(theirs[twice][0])}, so the facets there could "
            "be on either side. Save both files with the same nodes."
        )
    if (far := distances[:, 0] > np.minimum(allowed, _NEARER * distances[:, 1])).any():
        raise InputError(f"it does not fit the mesh, which has no node at {place(theirs[far][0])}.")
    return used[nearest[:, 0]]


def _require_in_cells(mesh: MeshFile, cells: list[np.ndarray], facets: list[np.ndarray]) -> None:
    """Refuse a facet whose corners no one cell has."""
    from scipy.sparse import csr_array

    def incidence(blocks: list[np.ndarray]) -> csr_array:
        sizes = joined([np.full(len(rows), rows.shape[1]) for rows in blocks])
        nodes = joined([rows.ravel() for rows in blocks])
        starts = np.append(0, np.cumsum(sizes))
        return csr_array(
            (np.ones(len(nodes), np.int8), nodes, starts), (len(sizes), len(mesh.points))
        )

    wanted = incidence(facets)
    shared = (wanted @ incidence(cells).T).max(axis=1).toarray().ravel()
    for facet in np.flatnonzero(shared < np.diff(wanted.indptr))[:1]:
        corners = mesh.points[wanted.indices[wanted.indptr[facet] : wanted.indptr[facet + 1]]]
        raise InputError(
            f"it does not fit the mesh, which has no facet at {place(corners.mean(axis=0))}."
        )


def with_facets(mesh: MeshFile, other: MeshFile) -> MeshFile:
    """Return the mesh with the other file's tagged facets. They replace those of the same tag."""
    blocks = [block for block in mesh.blocks if len(block.nodes)]
    dim = max(map(_dimension, blocks), default=0)
    if dim == 0:
        return mesh
    if not len(other.points):  # An XDMF file of facets may leave the geometry to the mesh's.
        other = dataclasses.replace(other, points=mesh.points)
    new = [b for b in other.blocks if _dimension(b) == dim - 1 and b.tags and len(b.nodes)]
    if not new:
        raise InputError(f"it holds no tagged elements of dimension {dim - 1}, as the facets have.")
    cells = [_corners(block, mesh) for block in blocks if _dimension(block) == dim]
    facets = [_corners(block, other) for block in new]
    used, wanted = (np.unique(joined([rows.ravel() for rows in part])) for part in (cells, facets))
    row_of = np.zeros(len(other.points), np.int64)
    row_of[wanted] = _matches(mesh, used, other, wanted)
    facets = [row_of[rows] for rows in facets]
    _require_in_cells(mesh, cells, facets)

    tags = {tag for block in new for tag in block.tags}
    replaced = set()
    for at, block in enumerate(blocks):
        if _dimension(block) == dim - 1:
            replaced |= tags.intersection(block.tags)
            kept = tuple(tag for tag in block.tags if tag not in tags)
            blocks[at] = dataclasses.replace(block, tags=kept)
    replaced |= tags.intersection(tag for tag, _, _ in mesh.node_sets)
    listed = ", ".join(map(str, sorted(replaced)))
    note = f"Both files tag facets with {listed}. Those of the second file count."
    return dataclasses.replace(
        mesh,
        blocks=blocks + [Block(block.shape, block.tags, rows) for block, rows in zip(new, facets)],
        names={
            key: name for key, name in mesh.names.items() if key[0] != dim - 1 or key[1] not in tags
        }
        | {key: name for key, name in other.names.items() if key[0] == dim - 1 and key[1] in tags},
        node_sets=[entry for entry in mesh.node_sets if entry[0] not in tags],
        notes=mesh.notes + ([note] if replaced else []),
    )
