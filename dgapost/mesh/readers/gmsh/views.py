"""Read $NodeData and $ElementData as arrays. A faulty one gets a note, as it may be unused."""

from dataclasses import dataclass, field, replace

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.gmsh.elements import Elements
from dgapost.mesh.readers.gmsh.sections import Numbers, Section
from dgapost.mesh.readers.limits import MAX_BYTES
from dgapost.mesh.readers.tables import first_alike
from dgapost.mesh.record import MeshFile
from dgapost.text import decode

_MAX_COMPONENTS = 81


@dataclass
class _View:
    """The first time step of an array. It may come in several sections."""

    step: int
    numbers: list[np.ndarray] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)

    def at(self, wanted: np.ndarray) -> np.ndarray:
        """Return a row of values for each number, with NaN where there is none."""
        numbers = np.concatenate(self.numbers)
        values = np.concatenate(self.values)
        order = np.argsort(numbers, kind="stable")
        rows = order[np.searchsorted(numbers[order], wanted, "right") - 1]
        return np.where((numbers[rows] == wanted)[:, None], values[rows], np.nan)


def _heading(section: Section) -> tuple[str, list[int], Section]:
    """Return the name and the integer tags, which are text in any file, and what follows them."""
    at = 0

    def line() -> bytes:
        nonlocal at
        while (end := section.body.find(b"\n", at)) >= 0:
            text = section.body[at:end].strip()
            at = end + 1
            if text:
                return text
        raise section.damaged("it is cut off")

    try:
        strings, _, words = ([line() for _ in range(int(line()))] for _ in range(3))
        integers = [int(word) for word in words]
    except InputError:
        raise
    except ValueError:
        raise section.damaged("its heading lacks a count") from None
    if len(integers) < 3 or not 0 < integers[1] <= _MAX_COMPONENTS or integers[2] < 0:
        raise section.damaged("its heading does not count the components and the values")
    name = decode(strings[0]).strip('"') if strings else ""
    return name or section.name, integers, replace(section, body=section.body[at:])


def _views(sections: list[Section], notes: list[str]) -> dict[str, _View]:
    views: dict[str, _View] = {}
    for section in sections:
        try:
            name, (step, components, count, *_), rest = _heading(section)
            view = views.get(name, _View(step))
            if step != view.step:
                notes.append(f"The mesh file's array '{name}' is that of its first time step.")
                continue
            numbers = Numbers(rest)
            wide = len(rest.body) >= count * 8 * (1 + components)
            tags, values = numbers.table(
                count, ("size" if wide else "int", 1), ("real", components)
            )
            numbers.finish()
            if view.values and view.values[0].shape[1] != components:
                raise section.damaged(f"the parts of '{name}' differ in their components")
        except InputError as error:
            notes.append(f"An array of the mesh file is left out, since {error}")
            continue
        if count:
            view.numbers.append(tags.ravel())
            view.values.append(values)
            views[name] = view
    return views


def _originals(elements: list[Elements]) -> np.ndarray:
    """Find each element's first copy. Version 2 has one for each group, under a new number."""
    ends = np.cumsum([len(block.numbers) for block in elements])
    alike: dict[tuple[str, int], list[int]] = {}
    for index, block in enumerate(elements):
        alike.setdefault((block.shape, block.nodes.shape[1]), []).append(index)
    original = np.zeros(ends[-1], np.int64)
    for indices in alike.values():
        places = np.concatenate(
            [np.arange(-len(elements[i].numbers), 0) + ends[i] for i in indices]
        )
        original[places] = places[first_alike(np.concatenate([elements[i].nodes for i in indices]))]
    return original


def add_arrays(
    mesh: MeshFile, sections: list[Section], node_numbers: np.ndarray, elements: list[Elements]
) -> None:
    """Give the mesh and its blocks, one for each of ``elements``, the arrays of the sections."""
    room = MAX_BYTES

    def arrays(kind: str, wanted: np.ndarray) -> dict[str, np.ndarray]:
        nonlocal room
        by_name = {}
        chosen = [section for section in sections if section.name == kind]
        for name, view in _views(chosen, mesh.notes).items():
            room -= 8 * len(wanted) * view.values[0].shape[1]
            if room < 0:
                mesh.notes.append(
                    f"The mesh file's arrays beyond {MAX_BYTES >> 20} MiB are left out."
                )
                break
            values = view.at(wanted)
            by_name[name] = values[:, 0] if values.shape[1] == 1 else values
        return by_name

    mesh.arrays = arrays("NodeData", node_numbers)
    if not elements:
        return
    on_elements = arrays("ElementData", np.concatenate([block.numbers for block in elements]))
    original = _originals(elements) if on_elements else np.zeros(0, np.int64)
    ends = np.cumsum([len(block.numbers) for block in elements])
    for name, values in on_elements.items():
        given = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
        shared = np.full_like(values, np.nan)
        shared[original[given]] = values[given]
        values[~given] = shared[original[~given]]
        for block, part in zip(mesh.blocks, np.split(values, ends[:-1])):
            block.arrays[name] = part
