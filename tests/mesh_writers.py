"""One seeded mesh in each type of cell, and writers of it in each format.

The domain is [0, 2] x [0, 1] (x [0, 1]). The regions 1 and 2, "a" and "b", meet at x = 1. The
boundaries 11 and 12, "left" and "right", lie at x = 0 and x = 2.
"""

import gzip
import itertools
from dataclasses import dataclass

import meshio
import numpy as np

NAMES = {1: "a", 2: "b", 11: "left", 12: "right"}
PLANE = ["triangle", "quad", "mixed 2D"]
SOLID = ["tetra", "hexahedron", "wedge", "pyramid", "mixed 3D"]

# The sides as the manuals of Exodus and of Abaqus number them, with nodes from 1.
EXODUS_SIDES = {
    "triangle": "12 23 31",
    "quad": "12 23 34 41",
    "tetra": "124 234 143 132",
    "pyramid": "125 235 345 415 1432",
    "wedge": "1254 2365 1463 132 456",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
}
ABAQUS_SIDES = EXODUS_SIDES | {
    "tetra": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "wedge": "123 465 1254 2365 3146",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}
FACETS = {2: "line", 3: "triangle", 4: "quad"}


@dataclass
class Sample:
    points: np.ndarray
    cells: list  # The type, the tag and the nodes of each.

    @property
    def dim(self):
        return self.points.shape[1]

    @property
    def xyz(self):
        return np.pad(self.points, [(0, 0), (0, 3 - self.dim)])

    def sides(self, table=EXODUS_SIDES):
        """Each side of each cell: the cell, the side from 1, its tag or 0, and its nodes."""
        for cell, (kind, _, nodes) in enumerate(self.cells):
            for side, corners in enumerate(table[kind].split(), 1):
                own = [nodes[int(corner) - 1] for corner in corners]
                x = self.points[own, 0]
                yield cell, side, 11 * (x == 0).all() + 12 * (x == 2).all(), own

    @property
    def elements(self):
        facets = [(FACETS[len(nodes)], tag, nodes) for _, _, tag, nodes in self.sides() if tag]
        return sorted(facets) + self.cells

    def meshio(self, array="tags", facets=True, points=None):
        elements = self.elements if facets else self.cells
        runs = [list(run) for _, run in itertools.groupby(elements, lambda element: element[0])]
        return meshio.Mesh(
            self.xyz if points is None else points,
            [(run[0][0], np.array([nodes for _, _, nodes in run])) for run in runs],
            cell_data={array: [np.array([tag for _, tag, _ in run]) for run in runs]},
        )


def _pieces(kind, box, centre):
    """Cut a quadrilateral or a hexahedron, whose corners go round, into cells."""
    pyramids = [
        ("pyramid", [box[int(corner) - 1] for corner in face[::-1]] + [centre])
        for face in EXODUS_SIDES["hexahedron"].split() * (len(box) == 8)
    ]
    if kind == "pyramid":
        return pyramids
    if kind == "capped":  # The pyramid on the top is two tetrahedra.
        a, b, c, d, _ = pyramids.pop()[1]
        return [*pyramids, ("tetra", [a, b, c, centre]), ("tetra", [a, c, d, centre])]
    patterns = {
        "quad": "0123",
        "triangle": "012 023",
        "hexahedron": "01234567",
        "wedge": "012456 023467",
        "tetra": "0126 0236 0376 0746 0456 0516",
    }
    return [(kind, [box[int(corner)] for corner in cell]) for cell in patterns[kind].split()]


def sample(kind, seed=0):
    random, dim = np.random.default_rng(seed), 2 if kind in PLANE else 3
    cut = random.uniform(0.3, 0.7, 3).round(3)
    axes = [[0, cut[0], 1, 1 + cut[1], 2], [0, cut[2], 1], [0, 1]][:dim]
    points = list(itertools.product(*axes))
    number = np.arange(len(points)).reshape([len(axis) for axis in axes])
    kinds = {"mixed 2D": PLANE[:2], "mixed 3D": ["hexahedron", "wedge", "capped"]}.get(kind, [kind])
    cells = []
    for count, (i, j) in enumerate(itertools.product(range(4), range(2))):
        box = np.array([number[i, j], number[i + 1, j], number[i + 1, j + 1], number[i, j + 1]])
        box = box.T.ravel().tolist()
        points.append(np.mean([points[node] for node in box], axis=0))
        pieces = _pieces(kinds[count % len(kinds)], box, len(points) - 1)
        cells += [(shape, 1 + (i > 1), nodes) for shape, nodes in pieces]
    used = random.permutation(np.unique([node for _, _, nodes in cells for node in nodes]))
    new = {old: row for row, old in enumerate(used.tolist())}
    cells = [(shape, tag, [new[node] for node in nodes]) for shape, tag, nodes in cells]
    return Sample(np.array(points, float)[used], sorted(cells))


def words(values, between=" "):
    return between.join(map(str, values))


def save(path, lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def label(row):
    """A number for a node or an element. They have gaps, and descend."""
    return 5000 - 3 * row


def write_abaqus(path, mesh):
    types = {"triangle": "DC2D3", "quad": "DC2D4", "tetra": "DC3D4", "pyramid": "DC3D5"}
    types |= {"wedge": "DC3D6", "hexahedron": "DC3D8"}
    lines = ["*Heading", "** A sample", "*Node"]
    lines += [words([label(row), *point], ", ") for row, point in enumerate(mesh.points)]
    for kind, run in itertools.groupby(enumerate(mesh.cells), lambda cell: cell[1][0]):
        lines.append(f"*Element, type={types[kind]}")
        lines += [words(map(label, [row, *nodes]), ", ") for row, (_, _, nodes) in run]
    for tag in (1, 2):
        lines.append(f"*Elset, elset={NAMES[tag]}")
        lines += [f"{label(row)}," for row, cell in enumerate(mesh.cells) if cell[1] == tag]
    lines.append("*Surface, type=ELEMENT, name=left")
    lines += [f"{label(c)}, S{side}" for c, side, tag, _ in mesh.sides(ABAQUS_SIDES) if tag == 11]
    lines.append("*Nset, nset=right")
    save(path, [*lines, words(label(np.flatnonzero(mesh.points[:, 0] == 2)), ", ")])


def dataset(number, lines):
    return ["    -1", f"{number:6}", *lines, "    -1"]


def integers(values):
    return ["".join(f"{value:10}" for value in row) for row in itertools.batched(values, 8)]


def reals(values):
    return "".join(f"{value:25.16E}" for value in values).replace("E", "D")


def write_unv(path, mesh, unit=1.0):
    types = {"line": 11, "triangle": 41, "quad": 44, "tetra": 111, "pyramid": 312, "wedge": 112}
    types["hexahedron"] = 115
    nodes, elements, groups = [], [], []
    for row, point in enumerate(mesh.xyz):
        nodes += [*integers([label(row), 1, 1, 11]), reals(point)]
    for row, (kind, _, own) in enumerate(mesh.elements):
        elements += integers([label(row), types[kind], 2, 1, 7, len(own)])
        elements += integers([0, 1, 1] * (kind == "line")) + integers(map(label, own))
    for tag, name in NAMES.items():
        rows = [row for row, element in enumerate(mesh.elements) if element[1] == tag]
        groups += [*integers([tag, 0, 0, 0, 0, 0, 0, len(rows)]), name]
        groups += integers([value for row in rows for value in (8, label(row), 0, 0)])
    units = ["         1  SI: Meter (newton)         2", reals([unit, 1, 1]), reals([273.15])]
    system = [
        "         1",
        "SMESH_Mesh",
        *integers([1, 0, 0]),
        "Global Cartesian Coordinate System",
    ]
    system += map(reals, np.eye(4, 3))
    sets = {164: units, 2420: system, 2411: nodes, 2412: elements, 2467: groups}
    save(path, [line for number, lines in sets.items() for line in dataset(number, lines)])


def write_exodus(path, mesh, form="NETCDF3_64BIT_OFFSET", in_space=False, first_side=1):
    import netCDF4

    types = {"triangle": "TRI3", "quad": "QUAD4", "tetra": "TETRA4", "pyramid": "PYRAMID5"}
    types |= {"wedge": "WEDGE6", "hexahedron": "hex8"}
    blocks = [list(run) for _, run in itertools.groupby(mesh.cells, lambda cell: cell[:2])]
    points = mesh.xyz if in_space else mesh.points
    with netCDF4.Dataset(path, "w", format=form) as file:

        def put(name, values, kind="i4"):
            values = np.asarray(values, kind)
            sizes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for size, length in zip(sizes, values.shape):
                file.createDimension(size, length)
            file.createVariable(name, kind, sizes)[:] = values
            return file[name]

        def put_names(name, names):
            put(name, np.array(names, "S33")[:, None].view("S1"), "S1")

        file.createDimension("num_nodes", len(points))
        file.createDimension("num_dim", points.shape[1])
        put("eb_prop1", range(101, 101 + len(blocks)))
        put_names("eb_names", [NAMES[block[0][1]] for block in blocks])
        put_names("name_elem_var", ["onlyX"])
        for at, block in enumerate(blocks, 1):
            put(f"connect{at}", np.add([cell[2] for cell in block], 1)).elem_type = types[
                block[0][0]
            ]
            if block[0][1] == 2:
                put(f"vals_elem_var1eb{at}", np.full((1, len(block)), 7.5), "f8")
        left = [
            (cell + 1, side - 1 + first_side) for cell, side, tag, _ in mesh.sides() if tag == 11
        ]
        for prefix, name in (("ss", "left"), ("ns", "right")):
            put(f"{prefix}_prop1", [1])
            put_names(f"{prefix}_names", [name])
        put("elem_ss1", [cell for cell, _ in left])
        put("side_ss1", [side for _, side in left])
        put("node_ns1", np.flatnonzero(points[:, 0] == 2) + 1)
        for axis, values in zip("xyz", points.T):
            put(f"coord{axis}", values, "f8")


def write_fluent(path, mesh, binary=False):
    order = sorted(range(len(mesh.cells)), key=lambda cell: mesh.cells[cell][1])
    faces = {}
    for cell, _, tag, nodes in mesh.sides():
        faces.setdefault(frozenset(nodes), (tag or 20, nodes, []))[2].append(order.index(cell) + 1)

    def section(index, heading, values, dtype):
        start = f"({index + 3000 * binary} ({words(f'{n:x}' for n in heading)})(".encode()
        if binary:
            return (
                start
                + np.array(values, dtype).tobytes()
                + b")\nEnd of Binary Section 30%d)" % index
            )
        return (
            start + b"\n" + words(f"{v:x}" if index == 13 else v for v in values).encode() + b"))"
        )

    split = sum(tag == 1 for _, tag, _ in mesh.cells)
    parts = [b'(0 "A sample")', b"(2 %d)" % mesh.dim, b"(12 (0 1 %x 0))" % len(order)]
    parts.append(section(10, [5, 1, len(mesh.points), 1, mesh.dim], mesh.points.ravel(), "<f8"))
    parts.append(b"(12 (1 1 %x 1 0))\n(12 (2 %x %x 1 0))" % (split, split + 1, len(order)))
    first = 1
    for zone in (11, 12, 20):
        own = [(nodes, [*cells, 0][:2]) for tag, nodes, cells in faces.values() if tag == zone]
        values = [v for nodes, cells in own for v in (len(nodes), *np.add(nodes, 1), *cells)]
        parts.append(section(13, [zone, first, first + len(own) - 1, 3, 0], values, "<i4"))
        first += len(own)
    parts += [f"(45 ({tag} wall {name})())".encode() for tag, name in NAMES.items()]
    path.write_bytes(b"\n".join(parts))


def write_dolfin(path, mesh, facets="sorted"):
    """Write the tags beside the mesh: of facets in the order of nodes or of cells, or by cell."""
    cells = np.sort([nodes for _, _, nodes in mesh.cells], axis=1)
    meshio.write(path, meshio.Mesh(mesh.points, [(mesh.cells[0][0], cells)]), "dolfin-xml")
    tags = {tuple(sorted(nodes)): tag for _, _, tag, nodes in mesh.sides()}
    sides = [tuple(np.delete(cell, side)) for cell in cells for side in range(mesh.dim + 1)]
    listed = sorted(tags) if facets == "sorted" else dict.fromkeys(sides)
    values = {"physical": [tag for _, tag, _ in mesh.cells], "facet": [tags[f] for f in listed]}
    for dim, (name, own) in zip((mesh.dim, mesh.dim - 1), values.items()):
        lines = [f'<entity index="{at}" value="{tag}"/>' for at, tag in enumerate(own)]
        if name == "facet" and facets == "by cell":
            entry = '<value cell_index="{}" local_entity="{}" value="{}"/>'
            lines = [entry.format(*divmod(at, dim + 2), tags[f]) for at, f in enumerate(sides)]
            lines = [f'<mesh_value_collection dim="{dim}">', *lines, "</mesh_value_collection>"]
        lines = [f'<dolfin><mesh_function dim="{dim}">', *lines, "</mesh_function></dolfin>"]
        save(path.with_name(f"{path.stem}_{name}_region.xml"), lines)


def write_med(path, mesh):
    written = mesh.meshio("cell_tags")
    written.cell_data["cell_tags"] = [-tags for tags in written.cell_data["cell_tags"]]
    written.cell_tags = {-tag: [name, "all"] for tag, name in NAMES.items()}
    meshio.write(path, written, "med")


def write_netgen(path, mesh):
    plain = path.with_name("plain.vol")
    meshio.write(plain, mesh.meshio("netgen:index", points=mesh.points), "netgen")
    names = "materials\n2\n1 a\n2 b\n\nbcnames\n3\n10 default\n11 left\n12 right\n\n"
    later = "face_transparencies\n1\n1 1\n\nendmesh"
    text = plain.read_text().replace("endmesh", names + later).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)


def write_su2(path, mesh):
    types = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13}
    types["pyramid"] = 14
    lines = [f"NDIME= {mesh.dim}", f"NELEM= {len(mesh.cells)}"]
    lines += [words([types[kind], *nodes]) for kind, _, nodes in mesh.cells]
    lines += [f"NPOIN= {len(mesh.points)}", *map(words, mesh.points), "NMARK= 2"]
    for marker in (11, 12):
        own = [words([types[kind], *nodes]) for kind, tag, nodes in mesh.elements if tag == marker]
        lines += [f"MARKER_TAG= {NAMES[marker]}", f"MARKER_ELEMS= {len(own)}", *own]
    save(path, lines)


def write_tetgen(path, mesh):
    nodes = [words([row, *point]) for row, point in enumerate(mesh.points, 1)]
    save(path.with_suffix(".node"), [f"{len(nodes)} 3 0 0", *nodes])
    for suffix, kind, heading in ((".ele", "tetra", "4 1"), (".face", "triangle", "1")):
        own = [[*np.add(nodes, 1), tag] for shape, tag, nodes in mesh.elements if shape == kind]
        rows = [words([at, *row]) for at, row in enumerate(own, 1)]
        save(path.with_suffix(suffix), [f"{len(own)} {heading}", *rows, "# Made for a test"])


def write_ugrid(path, mesh):
    kinds = ["triangle", "quad", "tetra", "pyramid", "wedge", "hexahedron"]
    elements = sorted(mesh.elements, key=lambda element: kinds.index(element[0]))
    counts = [len(mesh.points)] + [sum(own[0] == kind for own in elements) for kind in kinds]
    facets, cells = elements[: sum(counts[1:3])], elements[sum(counts[1:3]) :]
    values = [node + 1 for _, _, nodes in facets for node in nodes] + [tag for _, tag, _ in facets]
    for kind, _, nodes in cells:
        values += np.add(nodes, 1)[[1, 0, 4, 2, 3] if kind == "pyramid" else ...].tolist()
    parts = np.array(counts, ">i4"), mesh.points.astype(">f8"), np.array(values, ">i4")
    path.write_bytes(b"".join(part.tobytes() for part in parts))


def write_gmsh(path, mesh):
    written = mesh.meshio("gmsh:physical")
    written.cell_data["gmsh:geometrical"] = written.cell_data["gmsh:physical"]
    meshio.write(path, written, "gmsh22", binary=False)


def by_meshio(kind, array="tags", facets=True, **options):
    def write(path, mesh):
        written = mesh.meshio(array, facets)
        if not facets:
            written.cell_data.clear()
        meshio.write(path, written, kind, **options)

    return write
