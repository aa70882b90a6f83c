"""Show that the time is linear in the number of regions, and in the size of the mesh file.

    python benchmarks/inputs.py [regions | files] [--most COUNT]

Each figure is CPU time in this process, with warm caches. The last column divides the time for each
item by that in the row above, so linear growth gives at most about 1, and quadratic growth 10.
"""

import argparse
import functools
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import dgapost
from dgapost import cli

STATEMENTS = {
    "numbers": lambda k: f"{k}",
    "tensors": lambda k: f"[[{k}, 0.25], [0.25, {k + 1}]]",
    "formulas": lambda k: f'"{k} + {k / 2}*sin({k}*x*y)"',
}


def write_mesh(path: Path, squares: int, regions: int, boundaries: int) -> None:
    """Write about so many squares, of two triangles each, in named groups, as MSH 2.2."""
    width = max(math.isqrt(squares), boundaries)
    height = math.ceil(squares / width)
    y, x = np.divmod(np.arange((width + 1) * (height + 1)), width + 1)
    low = np.flatnonzero((x < width) & (y < height)) + 1
    high = low + width + 1
    cells = np.column_stack([low, low + 1, high, low + 1, high + 1, high]).reshape(-1, 3)
    region, edge = np.arange(len(cells)) * regions // len(cells) + 1, np.arange(width)
    side = edge * boundaries // width + 1
    names = [f'1 {tag} "b{tag}"' for tag in range(1, boundaries + 1)]
    names += [f'2 {tag} "r{tag}"' for tag in range(1, regions + 1)]
    with path.open("w") as file:
        print("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames", file=file)
        print(len(names), *names, "$EndPhysicalNames\n$Nodes", len(x), sep="\n", file=file)
        nodes = np.column_stack([np.arange(len(x)) + 1, x / height, y / height])
        np.savetxt(file, nodes, "%d %.16g %.16g 0")
        print("$EndNodes\n$Elements", width + len(cells), sep="\n", file=file)
        lines = np.column_stack([edge + 1, side, side, edge + 1, edge + 2])
        np.savetxt(file, lines, "%d 1 2 %d %d %d %d")
        triangles = np.column_stack([np.arange(len(cells)) + width + 1, region, region, cells])
        np.savetxt(file, triangles, "%d 2 2 %d %d %d %d %d")
        print("$EndElements", file=file)


def seconds(task: Callable[[], object]) -> float:
    """Return the CPU time of a task."""
    started = time.process_time()
    task()
    return time.process_time() - started


def whole_command(folder: Path, kind: str, count: int) -> float:
    """Time ``dgapost solve``, for two levels and with its report, on one square for each group."""
    values = list(enumerate(np.random.default_rng(0).uniform(1, 2, count).round(6).tolist(), 1))
    lines = ['mesh.file = "mesh.msh"', "adapt.max_levels = 2", "equation.source = 1"]
    if kind == "boundaries":
        write_mesh(folder / "mesh.msh", count, 1, count)
        lines += ["[boundary]", "default.dirichlet = 0"]
        lines += [f'b{i}.robin = {{ coefficient = {k}, value = "{k}*x" }}' for i, k in values]
    else:
        write_mesh(folder / "mesh.msh", count, count, 1)
        lines += ["[equation.diffusion]", *(f"r{i} = {STATEMENTS[kind](k)}" for i, k in values)]
    (folder / "problem.toml").write_text("\n".join(lines))
    words = ["solve", f"{folder}/problem.toml", "--out", f"{folder}/out", "--overwrite", "--quiet"]

    def solve() -> None:
        if status := cli.main(words):
            raise SystemExit(status)

    return seconds(solve)


def reading(folder: Path, cells: int) -> float:
    """Time the reading and checking of a mesh file."""
    write_mesh(folder / "mesh.msh", cells // 2, 10, 10)
    return seconds(lambda: dgapost.read_mesh(folder / "mesh.msh"))


def table(title: str, measure: Callable[[int], float], most: int) -> None:
    """Print the times for three counts, each ten times the last."""
    measure(most // 100)
    before = math.nan
    for count in (most // 100, most // 10, most):
        each = measure(count) / count
        ratio = "" if math.isnan(before) else f"{each / before:.2f}"
        print(f"{title:<22}{count:>10}{each * count:>10.2f}{1e6 * each:>12.1f}{ratio:>8}")
        before = each


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser()
    parser.add_argument("only", nargs="?", choices=["regions", "files"])
    parser.add_argument("--most", type=int, help="the largest count")
    options = parser.parse_args()
    print(f"{'':<22}{'count':>10}{'seconds':>10}{'µs for each':>12}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for kind in (*STATEMENTS, "boundaries") if options.only != "files" else ():
            title = kind if kind == "boundaries" else f"regions with {kind}"
            table(title, functools.partial(whole_command, folder, kind), options.most or 20_000)
        if options.only != "regions":
            table("cells in the file", functools.partial(reading, folder), options.most or 10**6)


if __name__ == "__main__":
    main()
