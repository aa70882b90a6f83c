"""Take a first mesh as the section of a body of revolution, whose radius is x."""

from dataclasses import replace

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.domain import Domain, Layout, create_domain, layout_of
from dgapost.parallel import anywhere, largest, require


def revolved(domain: Domain, axisymmetric: object) -> Domain:
    """Return the domain as it is, or as such a section. Collective.

    A node within round-off of the axis is put on it, since the proofs need r = 0 there.
    """
    if not isinstance(axisymmetric, bool):
        raise InputError(f"mesh.axisymmetric must be true or false, not {axisymmetric!r}.")
    if not axisymmetric:
        return domain
    layout = layout_of(domain)
    if layout.cell.dim == 3:
        raise InputError("mesh.axisymmetric needs a section, in one or two dimensions.")
    comm, corners = layout.comm, layout.cells.corners.copy()
    radius = corners[..., 0]
    noise = max(1e-13, layout.outline.file.round_off) * largest(comm, np.abs(radius))
    message = (
        "mesh.axisymmetric: the radius x is negative at {where}. Mesh only the side with x >= 0."
    )
    require(comm, radius < -noise, corners, message)
    outline, near = replace(layout.outline, axisymmetric=True), (radius != 0) & (radius <= noise)
    if not anywhere(comm, near):
        return Domain(Layout(outline, layout.cells, layout.mesh))
    radius[near] = 0
    on_axis = [(tag, name, nodes.copy()) for tag, name, nodes in outline.points]
    for _, _, nodes in on_axis:
        nodes[np.abs(nodes[:, 0]) <= noise, 0] = 0
    outline = replace(outline, points=tuple(on_axis))
    return create_domain(outline, replace(layout.cells, corners=corners))
