"""Put a model together: parts placed as instances, and their sets and surfaces as groups."""

import re
from dataclasses import dataclass, field

import numpy as np

from dgapost.errors import InputError
from dgapost.mesh.readers.abaqus.cards import Card, fields, read_cards
from dgapost.mesh.readers.abaqus.elements import LUMPED, SIDES, read_elements
from dgapost.mesh.readers.builder import Builder, Numbering, joined
from dgapost.mesh.readers.source import Source
from dgapost.mesh.record import MeshFile
from dgapost.text import fold

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
_CONSTRAINTS = ("TIE", "EQUATION", "MPC", "CONTACTPAIR")
_ITSELF = -1
"""In place of the number of a side: the element is the surface."""


@dataclass
class _Set:
    name: str
    internal: bool
    parts: list[np.ndarray] = field(default_factory=list)
    sides: list[np.ndarray] = field(default_factory=list)


def _coordinates(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers and the points of a ``*NODE``."""
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("a *NODE has a SYSTEM=. Export the nodes in Cartesian coordinates.")
    numbers = []
    words = []
    for line in card.lines:
        entries = fields(line)
        if len(entries) not in (2, 3, 4, 7):  # Seven with a normal.
            raise InputError(f"'{line[:60]}' is not a node's number and its coordinates.")
        numbers.append(entries[0])
        words += [*entries, "", ""][1:4]
    return card.numbers(numbers, int), card.numbers(words, float).reshape(-1, 3)


@np.errstate(all="ignore")  # What is not finite is refused with the nodes.
def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """Move a part as its instance says: first a shift, then a turn about an axis."""
    rows = [instance.numbers(fields(line), float) for line in instance.lines]
    sizes = [len(row) for row in rows]
    if sizes not in ([], [2], [3], [2, 7], [3, 7]):
        raise InputError("an *INSTANCE is not placed by a shift and a turn about an axis.")
    if rows:
        points = points + np.append(rows[0], 0)[:3]
    if len(rows) < 2 or rows[1][6] == 0:
        return points
    origin = rows[1][:3]
    axis = rows[1][3:6] - rows[1][:3]
    degrees = rows[1][6]
    if not axis.any():
        raise InputError("an *INSTANCE is turned about an axis of no length.")
    axis = axis / np.linalg.norm(axis)
    offsets = points - origin
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    if degrees % 90 == 0:
        cos = round(cos)
        sin = round(sin)
    along = np.outer(offsets @ axis, axis)
    return origin + along + cos * (offsets - along) + sin * np.cross(axis, offsets)


class _Scope:
    """An instance, or the model outside them. Each numbers its nodes and elements by itself."""

    def __init__(self, model: "_Model", cards: list[Card], instance: Card | None = None) -> None:
        self.name = instance.name("NAME") if instance else ""
        self.sets: dict[tuple[str, str], _Set] = {}
        self._model = model
        self._numbering = {"NSET": self._read_nodes(cards, instance)}
        self._lumped: list[np.ndarray] = []
        self._numbering["ELSET"] = self._read_elements(cards)
        for card in cards:
            if card.keyword in ("NSET", "ELSET"):
                self._read_set(card)
        for card in cards:
            if card.keyword == "SURFACE":
                self._read_surface(card)

    def _set(self, kind: str, name: str, card: Card) -> _Set:
        return self.sets.setdefault((kind, fold(name)), _Set(name, "INTERNAL" in card.options))

    def _read_nodes(self, cards: list[Card], instance: Card | None) -> Numbering:
        model = self._model
        first = self._model.nodes
        numbers = []
        for card in (card for card in cards if card.keyword == "NODE"):
            own, points = _coordinates(card)
            if "NSET" in card.options:
                places = model.nodes + np.arange(len(own))
                self._set("NSET", card.name("NSET"), card).parts.append(places)
            numbers.append(own)
            model.points.append(_placed(points, instance) if instance else points)
            model.nodes += len(own)
        return Numbering("node", joined(numbers), first)

    def _read_elements(self, cards: list[Card]) -> Numbering:
        builder = self._model.builder
        numbers = []
        first = builder.count
        for card in (card for card in cards if card.keyword == "ELEMENT"):
            places = joined([])
            if re.match(LUMPED, card.name("TYPE").upper()):
                self._lumped.append(card.numbers([fields(line)[0] for line in card.lines], int))
                builder.notes.append(f"The mesh file's {card.name('TYPE')} elements are left out.")
            else:
                shape, own, nodes = read_elements(card)
                places = builder.add(shape, self._numbering["NSET"].places(nodes, "an element"))
                numbers.append(own)
                if re.match(r"D?S\d|STRI", card.name("TYPE").upper()):
                    self._model.shells.append(places)
            if "ELSET" in card.options:
                self._set("ELSET", card.name("ELSET"), card).parts.append(places)
        if self.name:
            self._model.bodies[self.name] = np.arange(first, builder.count)
        return Numbering("element", joined(numbers), first)

    def _find(self, kind: str, words: list[str], card: Card, user: str) -> np.ndarray:
        """Return the places of nodes or elements, given by their numbers or by names of sets."""
        numbers = card.numbers([word for word in words if word.isdecimal()], int)
        if kind == "ELSET" and self._lumped:
            numbers = np.setdiff1d(numbers, joined(self._lumped))
        positions = [self._numbering[kind].places(numbers, user)]
        for word in (word for word in words if word and not word.isdecimal()):
            instance, _, rest = word.partition(".")
            if (kind, fold(word)) in self.sets:
                positions.append(np.unique(joined(self.sets[kind, fold(word)].parts)))
            elif rest and fold(instance) in self._model.instances:
                positions.append(
                    self._model.instances[fold(instance)]._find(kind, [rest], card, user)
                )
            else:
                raise InputError(f"{user} uses the {kind} '{word[:60]}', which the file lacks.")
        return joined(positions)

    def _read_set(self, card: Card) -> None:
        kind = card.keyword
        name = card.name(card.keyword)
        scope = self
        if "INSTANCE" in card.options:
            if fold(card.name("INSTANCE")) not in self._model.instances:
                raise InputError(f"the set {name} is on an instance that the file lacks.")
            scope = self._model.instances[fold(card.name("INSTANCE"))]
        if kind == "NSET" and "ELSET" in card.options:
            self._leave_out(card, name)
        elif "GENERATE" in card.options:
            for line in card.lines:
                bounds = card.numbers(fields(line), int).tolist()
                first, last, step = [*bounds, 1, 1][:3]
                if len(bounds) not in (2, 3) or step < 1 or not 0 <= first <= last:
                    raise InputError(f"the set {name} has '{line[:60]}' for first, last, step.")
                members = scope._numbering[kind].between(first, last, step)
                self._set(kind, name, card).parts.append(members)
        else:
            words = [word for line in card.lines for word in fields(line)]
            members = scope._find(kind, words, card, f"the set {name}")
            self._set(kind, name, card).parts.append(members)

    def _read_surface(self, card: Card) -> None:
        name = card.name("NAME")
        kind = card.options.get("TYPE", "ELEMENT").upper()
        rows = [[*fields(line), ""] for line in card.lines]
        user = f"the surface {name}"
        if kind == "NODE":
            nodes = self._find("NSET", [row[0] for row in rows], card, user)
            self._set("NSET", name, card).parts.append(nodes)
            return
        by_side: dict[str, list[str]] = {}
        for row in rows:
            by_side.setdefault(row[1].upper(), []).append(row[0])
        if kind != "ELEMENT" or not all(re.fullmatch(r"[SE]\d|SPOS|SNEG", s) for s in by_side):
            self._leave_out(card, name)
            return
        surface = self._set("SURFACE", name, card)
        for side, words in by_side.items():
            surface.parts.append(self._find("ELSET", words, card, user))
            number = int(side[1]) - 1 if len(side) == 2 else _ITSELF
            if side[0] == "S" and np.isin(surface.parts[-1], joined(self._model.shells)).any():
                number = _ITSELF if number < 2 else number - 2  # CalculiX counts the faces first.
            surface.sides.append(np.full(len(surface.parts[-1]), number))

    def _leave_out(self, card: Card, name: str) -> None:
        self._model.builder.notes.append(
            f"The mesh file's *{card.keyword} {name} is left out: it does not list its nodes, "
            "or its elements with their sides."
        )


@dataclass
class _Model:
    builder: Builder = field(default_factory=lambda: Builder(SIDES))
    points: list[np.ndarray] = field(default_factory=list)
    nodes: int = 0
    shells: list[np.ndarray] = field(default_factory=list)
    instances: dict[str, _Scope] = field(default_factory=dict)
    bodies: dict[str, np.ndarray] = field(default_factory=dict)


def _sort_cards(cards: list[Card]) -> tuple[list[Card], list[tuple[Card, list[Card]]]]:
    """Return the cards outside parts, and each instance with its part's cards and its own."""
    outside: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances = []
    current = outside
    for card in cards:
        if card.keyword in _GENERATORS and (card.lines or card.keyword != "SYSTEM"):
            raise InputError(
                f"*{card.keyword} is not supported. Export a file that lists each node and element."
            )
        if card.keyword == "PART":
            current = parts.setdefault(fold(card.name("NAME")), [])
        elif card.keyword == "INSTANCE":
            if fold(card.name("PART")) not in parts:
                raise InputError(
                    f"an instance is of the part {card.name('PART')}, which is missing."
                )
            current = list(parts[fold(card.name("PART"))])
            instances.append((card, current))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)
    if current is not outside:
        raise InputError("the file is cut off: a *PART or an *INSTANCE has no end.")
    if not instances:  # Parts without an assembly lie where they are.
        instances = [(Card("INSTANCE", {"NAME": name}), own) for name, own in parts.items()]
    return outside, instances


def _add_groups(model: _Model, outside: _Scope) -> None:
    """Name the sets. Those of instances join under their own name, and are ``instance.set``."""
    merged = {key: outer_set for key, outer_set in outside.sets.items() if not outer_set.internal}
    several = len(model.instances) > 1
    for scope in model.instances.values():
        for (kind, key), outer_set in scope.sets.items():
            if outer_set.internal:
                continue
            names = [] if (kind, key) in outside.sets else [outer_set.name]
            if several or not names:
                names.append(f"{scope.name}.{outer_set.name}")
            for name in names:
                target = merged.setdefault((kind, fold(name)), _Set(name, False))
                target.parts += outer_set.parts
                target.sides += outer_set.sides
    for name, members in model.bodies.items() if several else ():
        merged.setdefault(("ELSET", fold(name)), _Set(name, False, [members]))
    for (kind, _), outer_set in merged.items():
        members = joined(outer_set.parts)
        sides = joined(outer_set.sides)
        if kind == "NSET":
            model.builder.node_set(None, outer_set.name, members)
        elif kind == "ELSET":
            model.builder.group(None, outer_set.name, members)
        else:
            itself = sides == _ITSELF
            model.builder.group(None, outer_set.name, members[itself])
            model.builder.group(None, outer_set.name, members[~itself], sides[~itself])


def read_abaqus(source: Source) -> MeshFile:
    """Return the mesh of an input file."""
    cards = read_cards(source)
    model = _Model()
    outside, instances = _sort_cards(cards)
    for instance, own in instances:
        if fold(instance.name("NAME")) in model.instances:
            raise InputError(f"two instances have the name {instance.name('NAME')}.")
        model.instances[fold(instance.name("NAME"))] = _Scope(model, own, instance)
    _add_groups(model, _Scope(model, outside))
    notes = model.builder.notes
    for card in cards:
        if card.keyword in _CONSTRAINTS:
            notes.append(
                f"The mesh file's *{card.keyword} is ignored: only shared nodes join cells."
            )
        if card.keyword == "ELEMENT" and "AX" in card.name("TYPE").upper():
            notes.append("The mesh file's axisymmetric elements are read as plane ones.")
    notes[:] = dict.fromkeys(notes)
    return model.builder.finish(np.concatenate([np.zeros((0, 3)), *model.points]))
