"""What an engineer does in NGSolve, with no bound: raise the order until two answers agree.

    python benchmarks/with_ngsolve_parts.py PART

It builds and meshes the part itself, in mm, and prints its last order, unknowns and answer.
"""

import json
import math
import sys
from collections.abc import Callable
from typing import Any

import ngsolve
from netgen.occ import Axes, Box, Cylinder, Glue, OCCGeometry, WorkPlane, X, Z
from ngsolve import H1, ds, dx, grad

type Part = tuple[Callable[[int], tuple[int, float]], float]
"""The unknowns and the answer for an order, and the tolerance."""


def box(x: float, y: float, z: float, a: float, b: float, c: float, material: str = "solid") -> Any:
    """Return a box from its corner and its sides."""
    return Box((x, y, z), (x + a, y + b, z + c)).mat(material)


def solve(
    bilinear: Any, linear: Any, space: Any, start: Any = None, inverse: str = "sparsecholesky"
) -> tuple[Any, Any]:
    """Return the solution and the matrix."""
    matrix = ngsolve.BilinearForm(bilinear).Assemble().mat
    load = ngsolve.LinearForm(space)
    if linear is not None:
        load += linear
    u = start or ngsolve.GridFunction(space)
    residual = load.Assemble().vec - matrix * u.vec
    u.vec.data += matrix.Inverse(space.FreeDofs(), inverse=inverse) * residual
    return u, matrix


def mean(u: Any, region: Any) -> float:
    """Return the mean over a region or a boundary."""
    integral, size = (ngsolve.Integrate(f, region.mesh, definedon=region, order=8) for f in (u, 1))
    return integral / size


def chip() -> Part:
    """A package on a board with thin copper layers: the die's mean temperature."""
    layers = [
        (0, 40, 0.035, "cu"),
        (0.035, 40, 1.53, "fr4"),
        (1.565, 40, 0.035, "cu"),
        (1.6, 12, 0.4, "balls"),
        (2, 12, 1, "substrate"),
        (3, 5, 0.5, "die"),
        (3.5, 5, 0.05, "tim"),
        (3.55, 11, 1, "cu"),
    ]
    shape = Glue([box(0, 0, z, side, side, height, name) for z, side, height, name in layers])
    shape.faces.Max(Z).name = "lid"
    shape.faces.Min(Z).name = "under"
    mesh = ngsolve.Mesh(OCCGeometry(shape).GenerateMesh(maxh=6, optsteps3d=1))
    along_and_across = {
        "cu": (390, 390),
        "fr4": (0.8, 0.3),
        "balls": (0.1, 10),
        "substrate": (20, 0.6),
        "die": (130, 130),
        "tim": (3, 3),
    }
    tensors = {
        name: ngsolve.CF((a, 0, 0, 0, a, 0, 0, 0, c), dims=(3, 3))
        for name, (a, c) in along_and_across.items()
    }
    diffusion = 1e-3 * mesh.MaterialCF(tensors)

    def answer(order: int) -> tuple[int, float]:
        space = H1(mesh, order=order)
        u, v = space.TnT()
        cooling = 500e-6 * u * v * ds("lid") + 10e-6 * u * v * ds("under")
        rise, _ = solve(diffusion * grad(u) * grad(v) * dx + cooling, 0.2 * v * dx("die"), space)
        return space.ndof, 25 + mean(rise, mesh.Materials("die"))

    return answer, 0.1


def cooler(
    body: Any, pad: Any, area: float, watts: float, tolerance: float, **meshing: float
) -> Part:
    """A solid in air that is heated on a pad: the pad's mean temperature."""
    body.faces.name = "air"
    shape = Glue([body, pad])
    for face in shape.faces:
        if abs(face.mass - area) < 1e-3:
            face.name = "pad"
            face.edges.maxh = 2
    mesh = ngsolve.Mesh(OCCGeometry(shape).GenerateMesh(**meshing))

    def answer(order: int) -> tuple[int, float]:
        mesh.Curve(order)
        space = H1(mesh, order=order)
        u, v = space.TnT()
        bilinear = 0.2 * grad(u) * grad(v) * dx + 25e-6 * u * v * ds("air")
        rise, _ = solve(bilinear, watts / area * v * ds("pad"), space)
        return space.ndof, 25 + mean(rise, mesh.Boundaries("pad"))

    return answer, tolerance


def heat_sink() -> Part:
    """A cooler with eight plate fins and four bores."""
    body = box(0, 0, 0, 60, 60, 5)
    for i in range(8):
        body += box(i * 58.5 / 7, 0, 5, 1.5, 60, 25)
    for centre in [(a, b, -1) for a in (4.93, 55.07) for b in (6, 54)]:
        body -= Cylinder(centre, Z, r=1.6, h=7)
    pad = WorkPlane(Axes((20, 20, 0), Z, X)).Rectangle(20, 20).Face()
    return cooler(body, pad, 400, 30, 0.05, maxh=8)


def pin_fins() -> Part:
    """A round cooler with pins."""
    body = Cylinder((0, 0, 0), Z, r=25, h=4)
    for a, b in [(10 * (i + j / 2), 8.66 * j) for i in range(-2, 3) for j in range(-2, 3)]:
        if math.hypot(a, b) < 22:
            body += Cylinder((a, b, 4), Z, r=2, h=25)
    pad = WorkPlane().Circle(0, 0, 6).Face()
    return cooler(body, pad, 36 * math.pi, 10, 0.1, maxh=5, curvaturesafety=1)


def touch_sensor() -> Part:
    """Two thin electrodes under a floating finger: their mutual capacitance."""
    solids = [
        box(-15, 0, -1.6, 30, 10, 1.6, "fr4"),
        box(-15, 0, 0, 30, 10, 1, "glass"),
        box(-6, 0, 1.5, 12, 4, 3, "metal"),
    ]
    air = box(-30, 0, -20, 60, 30, 50)
    air.faces.Min(Z).name = "ground"
    air = (air - solids[0] - solids[1] - solids[2]).mat("air")
    electrodes = [WorkPlane(Axes((x, 0, 0), Z, X)).Rectangle(7.5, 4).Face() for x in (-8, 0.5)]
    shape = Glue([air, *solids, *electrodes])
    for face in shape.faces:
        if abs(face.mass - 30) < 1e-6 and abs(face.center.z) < 1e-6:
            face.name = "tx" if face.center.x < 0 else "rx"
            face.edges.hpref = 1
    mesh = ngsolve.Mesh(OCCGeometry(shape).GenerateMesh(maxh=12))
    mesh.RefineHP(3, 0.2)

    def answer(order: int) -> tuple[int, float]:
        space = H1(mesh, order=order, dirichlet="tx|rx|ground")
        u, v = space.TnT()
        sender = ngsolve.GridFunction(space)
        receiver = ngsolve.GridFunction(space)
        sender.Set(1, definedon=mesh.Boundaries("tx"))
        receiver.Set(1, definedon=mesh.Boundaries("rx"))
        permittivity = mesh.MaterialCF({"air": 1, "fr4": 4.4, "glass": 7, "metal": 1e6})
        field, matrix = solve(permittivity * grad(u) * grad(v) * dx, None, space, sender)
        charge = ngsolve.InnerProduct(matrix * field.vec, receiver.vec)
        return space.ndof, -8.8541878128e-15 * charge

    return answer, 4.9e-15


def cold_plate() -> Part:
    """Water in a channel through copper: the mean temperature of the heated side."""
    water = box(-3, 0, -1, 53, 1, 2, "water")
    copper = box(0, 0, -2, 50, 2, 4)
    water.faces.Min(X).name = "inlet"
    water.maxh = 0.6
    copper.faces.Min(Z).name = "heated"
    shape = Glue([water, (copper - water).mat("cu")])
    mesh = ngsolve.Mesh(OCCGeometry(shape).GenerateMesh(maxh=1.5))

    def answer(order: int) -> tuple[int, float]:
        space = H1(mesh, order=order, dirichlet="inlet")
        u, v = space.TnT()
        flow = 4.18 * 0.25 * 2.25 * (1 - ngsolve.y * ngsolve.y) * (1 - ngsolve.z * ngsolve.z)
        form = mesh.MaterialCF({"water": 0.6e-3, "cu": 0.39}) * grad(u) * grad(v) * dx
        form += flow * grad(u)[0] * v * dx("water", bonus_intorder=4)
        rise, _ = solve(form, 0.1 * v * ds("heated"), space, inverse="umfpack")
        return space.ndof, 20 + mean(rise, mesh.Boundaries("heated"))

    return answer, 0.1


PARTS = {part.__name__: part for part in (chip, heat_sink, pin_fins, touch_sensor, cold_plate)}


def main() -> None:
    """Solve a part on two threads."""
    ngsolve.SetNumThreads(2)
    ngsolve.SetHeapSize(200_000_000)
    with ngsolve.TaskManager():
        answer, tolerance = PARTS[sys.argv[1]]()
        last = math.inf
        for order in range(2, 9):
            unknowns, value = answer(order)
            if abs(value - last) <= tolerance:
                break
            last = value
    print(json.dumps({"order": order, "unknowns": unknowns, "value": value}))


if __name__ == "__main__":
    main()
