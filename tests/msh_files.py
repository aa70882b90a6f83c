"""One small mesh, and a writer of it in every variant of MSH.

Two unit squares "a" and "b" side by side, each of two triangles. Both are also in "all".
"""

import struct

import numpy as np

POINTS = np.array([[x, y, 0] for y in (0, 1) for x in (0, 1, 2)], float)
NUMBERS = [40, 7, 12, 3, 21, 5]
NAMES = {(1, 11): "left", (1, 12): "right", (2, 1): "a", (2, 2): "b", (2, 3): "all"}

# Dimension, tag, physical groups, and the rows in POINTS of each element.
ENTITIES = [
    (1, 1, [11], [[0, 3]]),
    (2, 1, [1, 3], [[0, 1, 4], [0, 4, 3]]),
    (1, 2, [12], [[2, 5]]),
    (2, 2, [2, 3], [[1, 2, 5], [1, 5, 4]]),
]
INTERFACE = [1, 4]


def groups(file):
    """Return the elements of each group of a record, by the coordinates of their nodes."""
    found = {}
    for block in file.blocks:
        for tag in block.tags:
            elements = (sorted(map(tuple, file.points[row, :2].tolist())) for row in block.nodes)
            found.setdefault((block.shape, tag), set()).update(map(tuple, elements))
    return found


def _expected():
    from dgapost.mesh.record import Block, MeshFile

    shapes = {1: "interval", 2: "triangle"}
    blocks = [Block(shapes[dim], tags, np.array(rows)) for dim, _, tags, rows in ENTITIES]
    return groups(MeshFile(POINTS, blocks))


GROUPS = _expected()


class Writer:
    """``order`` is "<" or ">" for a binary file, and ``size`` the bytes of its counts."""

    def __init__(self, version, order="", size=8, parametric=False, partitioned=False):
        self.version, self.order, self.size = version, order, size
        self.parametric, self.partitioned = parametric, partitioned
        self.number = float(version)

    def __repr__(self):
        flags = [flag for flag in ("parametric", "partitioned") if getattr(self, flag)]
        form = {"": "ascii", "<": f"little{self.size}", ">": f"big{self.size}"}[self.order]
        return "-".join([self.version, form, *flags])

    def row(self, codes, *values):
        """Write values as integers (i), counts (s) and reals (d). The last code repeats."""
        if not self.order:
            return " ".join(map(str, values)).encode() + b"\n"
        codes = codes.ljust(len(values), codes[-1])[: len(values)]
        return struct.pack(self.order + codes.replace("s", "Q" if self.size == 8 else "I"), *values)

    def section(self, name, *parts):
        if self.number == 1:
            name = {"Nodes": "NOD", "Elements": "ELM"}[name]
        end = "END" if self.number == 1 else "End"
        body = b"".join(parts) + (b"\n" if self.order else b"")
        return f"${name}\n".encode() + body + f"${end}{name}\n".encode()

    def header(self):
        line = f"{self.version} {int(bool(self.order))} {self.size if self.number > 4 else 8}\n"
        return self.section("MeshFormat", line.encode(), self.row("i", 1) if self.order else b"")

    def names(self):
        lines = [
            f'{tag} "{name}"\n' if self.version in ("2", "2.0") else f'{dim} {tag} "{name}"\n'
            for (dim, tag), name in NAMES.items()
        ]
        return self.section("PhysicalNames", f"{len(lines)}\n{''.join(lines)}".encode())

    def data(self, kind, name, values, step=0):
        """Write $NodeData or $ElementData from a row of components for each number."""
        width = len(next(iter(values.values())))
        heading = f'1\n"{name}"\n1\n0.0\n3\n{step}\n{width}\n{len(values)}\n'.encode()
        return self.section(kind, heading, *(self.row("id", n, *row) for n, row in values.items()))

    def content(self):
        start = b"" if self.number == 1 else self.header() + self.names()
        if self.number < 4:
            return start + self._nodes_2() + self._elements_2()
        return start + self._entities() + self._nodes_4() + self._elements_4()

    def _nodes_2(self):
        rows = []
        for at, (number, point) in enumerate(zip(NUMBERS, POINTS)):
            dim = at % 4
            place = [dim, 1, *[0.5] * (0, 1, 2, 0)[dim]] if self.parametric else []
            rows.append(self.row("idddiid", number, *point, *place))
        return self.section("ParametricNodes" if self.parametric else "Nodes", b"6\n", *rows)

    def _elements_2(self):
        rows = []
        for dim, entity, tags, elements in ENTITIES:
            for element in elements:
                for tag in tags:
                    nodes, own = [NUMBERS[row] for row in element], [tag, entity]
                    if self.partitioned:
                        own += [2, entity, entity - 3] if 1 in element else [1, entity]
                    if self.number == 1:
                        start = [len(rows) + 1, dim, *own, len(nodes)]
                    elif self.order:
                        start = [dim, 1, len(own), len(rows) + 1, *own]
                    else:
                        start = [len(rows) + 1, dim, len(own), *own]
                    rows.append(self.row("i", *start, *nodes))
        return self.section("Elements", b"%d\n" % len(rows), *rows)

    def _entity(self, dim, tags):
        box = self.row("d", *[0.0] * (6 if dim or self.number == 4 else 3))
        return box + self.row("si", len(tags), *tags) + (self.row("si", 1, -1) if dim else b"")

    def _entities(self):
        ordered = sorted([(0, 1, [], []), *ENTITIES])
        rows = [self.row("i", tag) + self._entity(dim, tags) for dim, tag, tags, _ in ordered]
        whole = self.section("Entities", self.row("s", 1, 2, 2, 0), *rows)
        if not self.partitioned:
            return whole
        # Each entity is one piece. The curve 20 is the interface, and has its parent's groups.
        count = "i" if self.number == 4 else "s"
        pieces = [(dim, 10 + tag, dim, tag, [tag], tags) for dim, tag, tags, _ in ENTITIES]
        rows = [
            self.row(f"iii{count}i", tag, *parent, len(parts), *parts) + self._entity(dim, tags)
            for dim, tag, *parent, parts, tags in sorted([*pieces, (1, 20, 2, 1, [1, 2], [1, 3])])
        ]
        start = self.row(f"{count}{count}i", 2, 1, 30, 1) + self.row("s", 0, 3, 2, 0)
        return whole + self.section("PartitionedEntities", start, *rows)

    def _counts(self, blocks, count, largest):
        return self.row("s", *[blocks, count, 1, largest][: 2 if self.number == 4 else 4])

    def _heading(self, dim, tag, kind, count):
        return self.row("iiis", *((tag, dim) if self.number == 4 else (dim, tag)), kind, count)

    def _nodes_4(self):
        parts = [self._counts(3, 6, 40)]
        for dim, rows in enumerate([[0], [1, 2], [3, 4, 5]]):
            parts.append(self._heading(dim, 1, int(self.parametric), len(rows)))
            points = [[*POINTS[row], *[0.5] * dim * self.parametric] for row in rows]
            if self.number == 4:
                parts += [self.row("id", NUMBERS[row], *point) for row, point in zip(rows, points)]
            else:
                parts += [self.row("s", NUMBERS[row]) for row in rows]
                parts += [self.row("d", *point) for point in points]
        return self.section("Nodes", *parts)

    def _elements_4(self):
        blocks = [(dim, tag + 10 * self.partitioned, rows) for dim, tag, _, rows in ENTITIES]
        if self.partitioned:
            blocks += [(1, 20, [INTERFACE]), (2, 30, [[1, 5, 4]])]
        parts, count, code = [], 0, "i" if self.number == 4 else "s"
        for dim, tag, elements in blocks:
            parts.append(self._heading(dim, tag, dim, len(elements)))
            for element in elements:
                count += 1
                parts.append(self.row(code, count, *(NUMBERS[row] for row in element)))
        return self.section("Elements", self._counts(len(blocks), count, count), *parts)


WRITERS = [Writer(version) for version in ("1", "2", "2.0", "2.1", "2.000000", "2.200000", "4.0")]
WRITERS += [
    Writer(version, order, size, special, special)
    for version in ("2.2", "4", "4.1")
    for order, size in [("", 8), ("<", 8), (">", 8), ("<", 4), (">", 4)]
    for special in (False, True)
    if size == 8 or version != "2.2"
]
