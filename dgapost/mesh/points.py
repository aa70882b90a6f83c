"""The named points of a mesh file: Gmsh's physical points, and other formats' node sets."""

import numpy as np

from dgapost.errors import InputError, place
from dgapost.mesh.domain import Outline
from dgapost.mesh.groups import Group, Groups

USES = "It can be the 'at' of a point source, or the 'point' of a goal."


def named_point(outline: Outline, key: str | int) -> np.ndarray:
    """Return the coordinates of the point that has this name or tag number."""
    members = (Group(tag, name, (index,)) for index, (tag, name, _) in enumerate(outline.points))
    group = Groups("physical point", tuple(members)).find(key)
    nodes = np.concatenate([outline.points[index][2] for index in group.labels])
    if not np.isfinite(nodes).all():
        raise InputError(f"the physical point '{key}' does not lie in the plane of the mesh.")
    if len(nodes := np.unique(nodes, axis=0)) > 1:
        raise InputError(
            f"the physical point '{key}' has several nodes, as at {place(nodes[0])} and "
            f"{place(nodes[1])}. Give each a name of its own, or give coordinates."
        )
    return nodes[0]
