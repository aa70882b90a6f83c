"""Parse a formula into a syntax tree. Nothing in it is ever run as Python."""

import re
import unicodedata
from dataclasses import dataclass

from dgapost.errors import InputError

MAX_LENGTH = 4000
MAX_DEPTH = 60

RUN = 16
"""So many terms are joined from left to right. More are halved, or they would nest too deeply."""

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[<>=!]=|\S))"
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "^": 8,
}
_CHAINS = {"or": "or", "and": "and", "+": "+", "-": "+", "*": "*", "/": "*"}
"""The operators whose terms may be grouped at will, each with the one that inverts nothing."""
_INVERSES = {"+": "-", "-": "+", "*": "/", "/": "*"}
_ALIASES = {"**": "^", "&": "and", "|": "or", "\N{MINUS SIGN}": "-"}


@dataclass(frozen=True)
class Node:
    """A ``number``, a ``name``, a ``call`` or an ``operator``, with its operands."""

    kind: str
    text: str
    operands: tuple["Node", ...] = ()
    depth: int = 1


def _node(kind: str, text: str, *operands: Node) -> Node:
    depth = 1 + max((operand.depth for operand in operands), default=0)
    return Node(kind, text, operands, check_depth(depth))


def check_depth(depth: int) -> int:
    """Refuse a formula that is nested too deeply."""
    if depth > MAX_DEPTH:
        raise InputError(f"it has more than {MAX_DEPTH} operations within each other.")
    return depth


def _chain(terms: list[Node], words: list[str]) -> Node:
    """Join terms by the operators between them, as in a - b + c."""
    if len(terms) <= RUN:
        tree = terms[0]
        for word, term in zip(words, terms[1:]):
            tree = _node("operator", word, tree, term)
        return tree
    half = len(terms) // 2
    middle = words[half - 1]
    later = words[half:]
    if middle != _CHAINS[middle]:  # a - b + c is a - (b - c).
        later = [_INVERSES[word] for word in later]
    halves = _chain(terms[:half], words[: half - 1]), _chain(terms[half:], later)
    return _node("operator", middle, *halves)


def _call(name: str, arguments: list[Node]) -> Node:
    if name in ("min", "max") and len(arguments) > RUN:
        half = len(arguments) // 2
        arguments = [_call(name, arguments[:half]), _call(name, arguments[half:])]
    return _node("call", name, *arguments)


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens = [
            (str(match.lastgroup), _ALIASES.get(word := match[0].strip(), word), match.end())
            for match in _TOKEN.finditer(text.rstrip())
        ]
        self.tokens.append(("end", "", len(text)))
        self.at = 0

    def accept(self, word: str) -> bool:
        matches = self.tokens[self.at][1] == word
        self.at += matches
        return matches

    def expected(self, what: str) -> InputError:
        kind, word, end = self.tokens[self.at]
        got = "the end" if kind == "end" else f"'{word}' at character {end - len(word) + 1}"
        hint = " Decimals take a point." if word == "," else ""
        return InputError(f"expected {what}, but found {got}.{hint}")

    def expression(self, least: int, depth: int) -> Node:
        left = self.operand(check_depth(depth))
        compared = None
        while (binding := _BINDING.get(word := self.tokens[self.at][1], 0)) > least:
            if word in _CHAINS:
                left = self.chain(left, binding, depth)
                compared = None
                continue
            self.at += 1
            right = self.expression(binding - (word == "^"), depth + 1)
            if word in COMPARISONS and compared is not None:  # As in 0 < x < 1.
                left = _node("operator", "and", left, _node("operator", word, compared, right))
            else:
                left = _node("operator", word, left, right)
            compared = right if word in COMPARISONS else None
        return left

    def chain(self, first: Node, binding: int, depth: int) -> Node:
        terms = [first]
        words = []
        while _BINDING.get(word := self.tokens[self.at][1]) == binding:
            self.at += 1
            words.append(word)
            terms.append(self.expression(binding, depth + 1))
        return _chain(terms, words)

    def operand(self, depth: int) -> Node:
        for word, binding in (("-", 7), ("+", 7), ("not", 3)):
            if self.accept(word):
                return _node("operator", word, self.expression(binding, depth + 1))
        if self.accept("("):
            return self.closed(self.expression(0, depth + 1))
        kind, word, _ = self.tokens[self.at]
        if kind not in ("number", "name") or word in _BINDING:
            raise self.expected("a number, a name or '('")
        self.at += 1
        if kind == "number" or not self.accept("("):
            return _node(kind, word)
        arguments = [self.expression(0, depth + 1)]
        while self.accept(","):
            arguments.append(self.expression(0, depth + 1))
        return self.closed(_call(word, arguments))

    def closed(self, node: Node) -> Node:
        if not self.accept(")"):
            raise self.expected("an operator or ')'")
        return node


def parse(text: str) -> Node:
    """Return the syntax tree of a formula."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters, which is the limit.")
    parser = _Parser(unicodedata.normalize("NFC", text))
    tree = parser.expression(0, 1)
    if not parser.accept(""):
        raise parser.expected("an operator such as *")
    return tree


def names_in(text: str) -> set[str]:
    """Return the names in a formula, which need not be valid."""
    tokens = _TOKEN.finditer(unicodedata.normalize("NFC", text[:MAX_LENGTH]))
    return {match["name"] for match in tokens if match["name"]}
