"""Take a first mesh as the section of a body of revolution, whose radius is x."""

from dataclasses import replace

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.domain import Domain, Layout, create_domain, layout_of
from dgapost.parallel import anywhere, largest, require
from dgapost.roundoff import is_round_off

_NEAR = 1e-13
"""A node within this share of the largest radius is meant to lie on the axis."""


def revolved(domain: Domain, axisymmetric: object) -> Domain:
    """Return the domain as it is, or as such a section. Collective.

    A node within round-off of the axis is put on it, since the proofs need r = 0 there. So is one
    that the digits of its file may have moved, but then no bound is guaranteed.
    """
    if not isinstance(axisymmetric, bool):
        raise InputError(f"mesh.axisymmetric must be true or false, not {axisymmetric!r}.")
    if not axisymmetric:
        return domain
    layout = layout_of(domain)
    if layout.cell.dim == 3:
        raise InputError("mesh.axisymmetric needs a section, in one or two dimensions.")
    comm = layout.comm
    corners = layout.cells.corners.copy()
    radius = corners[..., 0]
    widest = largest(comm, np.abs(radius))
    noise = max(_NEAR, layout.outline.file.round_off) * widest
    message = (
        "mesh.axisymmetric: the radius x is negative at {where}. Mesh only the side with x >= 0."
    )
    require(comm, radius < -noise, corners, message)
    outline = replace(layout.outline, axisymmetric=True)
    near = (radius != 0) & (radius <= noise)
    if not anywhere(comm, near):
        return Domain(Layout(outline, layout.cells, layout.mesh))
    if not is_round_off(largest(comm, np.abs(radius[near])), widest):
        outline = outline.changed("axis")
    radius[near] = 0
    on_axis = [(tag, name, nodes.copy()) for tag, name, nodes in outline.points]
    for _, _, nodes in on_axis:
        nodes[np.abs(nodes[:, 0]) <= noise, 0] = 0
    outline = replace(outline, points=tuple(on_axis))
    return create_domain(outline, replace(layout.cells, corners=corners))
