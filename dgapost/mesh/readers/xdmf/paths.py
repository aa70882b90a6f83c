"""Find elements by the part of XPath and XPointer that XDMF writers use.

ElementTree's own paths lack ``self::``, and count positions before the other predicates.
"""

import re
from collections.abc import Callable
from xml.etree.ElementTree import Element

from dgapost.errors import InputError

_PREDICATE = re.compile(r"""\[((?:[^\]"']|"[^"]*"|'[^']*')*)\]""")
_STEP = re.compile(rf"(?P<axis>//?)(?P<tag>\*|[\w.:-]+)(?P<predicates>(?:{_PREDICATE.pattern})*)")
_EQUALS = re.compile(r"""@([\w.:-]+)\s*=\s*("[^"]*"|'[^']*')""")
_KINDS = re.compile(r"self::\w+(?:\s+or\s+self::\w+)*")
_LONGEST = 2000


def _filtered(elements: list[Element], predicate: str) -> list[Element] | None:
    if re.fullmatch(r"[0-9]{1,9}", predicate):
        return elements[int(predicate) - 1 : int(predicate)]
    if predicate == "last()":
        return elements[-1:]
    if equals := _EQUALS.fullmatch(predicate):
        return [element for element in elements if element.get(equals[1]) == equals[2][1:-1]]
    if _KINDS.fullmatch(predicate):
        kinds = re.findall(r"self::(\w+)", predicate)
        return [element for element in elements if element.tag in kinds]
    return None


def select(root: Element, pointer: str, spend: Callable[[int], None]) -> list[Element]:
    """Return the elements at a path from the top. ``spend`` is told how many are looked at."""
    unsupported = InputError(f"the reference '{pointer[:120]}' is not a path that can be followed.")
    if len(pointer) > _LONGEST:
        raise unsupported
    path = pointer.strip()
    if scheme := re.fullmatch(r"(xpointer|element)\((.*)\)", path, re.DOTALL):
        path = scheme[2].strip()
        if scheme[1] == "element":
            path = re.sub(r"/(\d+)", r"/*[\1]", path)
    top = Element("")
    top.append(root)
    selected = [top]
    at = 0
    while at < max(len(path), 1):
        step = _STEP.match(path, at)
        if step is None:
            raise unsupported
        parents = selected
        selected = []
        at = step.end()
        predicates = [text.strip() for text in _PREDICATE.findall(step["predicates"])]
        if step["axis"] == "//":
            below: dict[Element, None] = {}
            for parent in parents:
                if parent not in below:
                    below.update(dict.fromkeys(parent.iter()))
            parents = list(below)
        for parent in parents:
            spend((1 + len(parent)) * (1 + len(predicates)))
            children = [child for child in parent if step["tag"] in ("*", child.tag)]
            for predicate in predicates:
                kept = _filtered(children, predicate)
                if kept is None:
                    raise unsupported
                children = kept
            selected += children
    return selected
