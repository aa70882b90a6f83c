"""Problems whose reports the tests read."""

import itertools

HOSTILE = "</script><img src=x onerror=alert(1)>$x_^$&é熱"


def blocks(folder, columns, rows, width=1.0, height=1.0):
    """Write a mesh with a region for each block, and the boundaries "left" and "right"."""

    def node(i, j):
        return 1 + i * (rows + 1) + j

    grid = itertools.product(range(columns + 1), range(rows + 1))
    nodes = [f"{node(i, j)} {width * i / columns} {height * j / rows} 0" for i, j in grid]
    names, elements = ['1 1 "left"', '1 2 "right"'], []
    for (tag, i), j in itertools.product(((1, 0), (2, columns)), range(rows)):
        elements.append(f"1 2 {tag} {tag} {node(i, j)} {node(i, j + 1)}")
    for tag, (i, j) in enumerate(itertools.product(range(columns), range(rows)), start=1):
        names.append(f'2 {tag} "{HOSTILE if tag == 1 else f"block {i}/{j}"}"')
        for third in node(i + 1, j), node(i, j + 1):
            elements.append(f"2 2 {tag} {tag} {node(i, j)} {node(i + 1, j + 1)} {third}")
    elements = [f"{number} {text}" for number, text in enumerate(elements, start=1)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for title, entries in ("PhysicalNames", names), ("Nodes", nodes), ("Elements", elements):
        lines += [f"${title}", str(len(entries)), *entries, f"$End{title}"]
    (folder / "blocks.msh").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / "blocks.msh"
