"""Prove by algebra that a formula vanishes, everywhere or where one of its conditions changes.

An enclosure shows that a function is small, but never that it is 0. So a formula is expanded as a
polynomial in *atoms*: its inputs, and the results of operations that are no sums or products.
Terms cancel if they do so to round-off. A failure proves nothing.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from dgapost.enclosure.tape import SWITCHES, Tape

type Polynomial = dict[tuple[int, ...], float]
"""The coefficient of each product of atoms, whose slots are sorted."""

_CANCELS = 1e-13
_MOST_TERMS = 2000


class _TooLongError(Exception):
    pass


def _collected(terms: list[tuple[tuple[int, ...], float]]) -> Polynomial:
    sums: dict[tuple[int, ...], float] = {}
    sizes: dict[tuple[int, ...], float] = {}
    for atoms, value in terms:
        sums[atoms] = sums.get(atoms, 0) + value
        sizes[atoms] = sizes.get(atoms, 0) + abs(value)
    return {atoms: v for atoms, v in sums.items() if not abs(v) < _CANCELS * sizes[atoms] and v}


def _product(one: Polynomial, other: Polynomial) -> Polynomial:
    if len(one) * len(other) > _MOST_TERMS:
        raise _TooLongError
    return _collected(
        [(tuple(sorted(a + b)), u * v) for a, u in one.items() for b, v in other.items()]
    )


def _written(tape: Tape, polynomial: Polynomial) -> int:
    """Put a polynomial on the tape, so that equal ones get one slot."""
    terms = []
    for atoms, value in sorted(polynomial.items()):
        term = tape.number(value)
        for atom in atoms:
            term = tape.multiply(term, atom)
        terms.append(term)
    return tape.add(*terms)


def _expanded(tape: Tape, output: int, given: Mapping[int, Polynomial] | None = None) -> Polynomial:
    """Expand a slot, with some atoms replaced by polynomials."""
    found: dict[int, Polynomial] = {}
    for slot in tape.needed([output]):
        name, parts = tape.steps[slot][0], [found[i] for i in tape.operands(slot)]
        if name == "add":
            found[slot] = _collected([*parts[0].items(), *parts[1].items()])
        elif name in ("mul", "square"):
            found[slot] = _product(parts[0], parts[-1])
        else:
            found[slot] = _atom(tape, slot, parts, given or {})
    return found[output]


def _atom(
    tape: Tape, slot: int, parts: list[Polynomial], given: Mapping[int, Polynomial]
) -> Polynomial:
    name, atom = tape.steps[slot][0], slot
    if name in SWITCHES and parts[1] == parts[2] == parts[3]:
        return parts[2]
    if name == "where" and not parts[0]:  # On its own jump, a switch may have either value.
        return {(slot,): 1.0}
    if name in SWITCHES and set(parts[0]) <= {()}:
        sign = parts[0].get((), 0)
        return parts[2 + (sign > 0) - (sign < 0)]
    if parts:
        atom = tape.rebuilt(name, *(_written(tape, part) for part in parts))
    if (value := tape.value(atom)) is None:
        return given.get(atom, {(atom,): 1.0})
    # A zero of sin or cos is hit only to the round-off of the argument.
    on_zero = name in ("sin", "cos") and abs(value) < 1e-15 * abs(parts[0].get((), 0))
    return {} if on_zero or value == 0 else {(): value}


def simplified(tape: Tape, slot: int) -> int:
    """Return the slot of 0 if a formula is proven to vanish everywhere, or else its own."""
    try:
        return slot if _expanded(tape, slot) else tape.zero
    except _TooLongError:
        return slot


def _divides(divisor: Polynomial, polynomial: Polynomial) -> bool:
    def order(atoms: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        return len(atoms), atoms[::-1]

    leading = max(divisor, key=order)
    for _ in range(_MOST_TERMS):
        if not polynomial:
            return True
        top = max(polynomial, key=order)
        if Counter(leading) - Counter(top):
            break
        rest = tuple(sorted((Counter(top) - Counter(leading)).elements()))
        multiple = _product({rest: -polynomial[top] / divisor[leading]}, divisor)
        polynomial = _collected([*polynomial.items(), *multiple.items()])
    return False


def _vanishes_with(tape: Tape, sign: int, slot: int) -> bool:
    """Tell whether a formula is proven to vanish wherever ``sign`` does."""
    try:
        zero_set = _expanded(tape, sign)
        if not zero_set or _divides(zero_set, _expanded(tape, slot)):
            return True
        for atoms, factor in zero_set.items():
            others = {a: -v / factor for a, v in zero_set.items() if a != atoms}
            if len(atoms) == 1 and not _expanded(tape, slot, {atoms[0]: others}):
                return True
    except _TooLongError:
        pass
    return False


def _branch(tape: Tape, output: int, sign: int, side: int) -> int:
    """Return a formula with all switches on one sign set to their branch -1, 0 or +1."""
    new: dict[int, int] = {}
    for slot in tape.needed([output]):
        name, operands = tape.steps[slot][0], tape.operands(slot)
        if name in SWITCHES and operands[0] == sign:
            new[slot] = new[operands[2 + side]]
        else:
            new[slot] = tape.rebuilt(name, *(new[i] for i in operands)) if operands else slot
    return new[output]


def _signs(tape: Tape, outputs: Sequence[int], kinds: Sequence[str]) -> list[int]:
    steps = (tape.steps[slot] for slot in tape.needed(outputs))
    return sorted({step[1] for step in steps if step[0] in kinds})


def _step(tape: Tape, output: int, sign: int, side: int) -> int:
    """Return the positive branch less another."""
    return tape.subtract(_branch(tape, output, sign, 1), _branch(tape, output, sign, side))


def jumps(tape: Tape, output: int) -> set[int]:
    """Return the signs of the conditions at which a formula is not proven to be continuous."""
    return {
        sign
        for sign in _signs(tape, [output], ["where"])
        if not all(_vanishes_with(tape, sign, _step(tape, output, sign, side)) for side in (-1, 0))
    }


def normal_jumps(tape: Tape, vector: Sequence[int]) -> set[int]:
    """Return those at which a vector's normal part is not."""
    found = set()
    for sign in _signs(tape, vector, ["where"]):
        normal = [tape.derivative(sign, {axis: tape.one}) for axis in range(len(vector))]
        # Only a sign that has branches itself can be 0 on more than a surface.
        for side in (-1, 0) if _signs(tape, [sign], SWITCHES) else (-1,):
            steps = [_step(tape, entry, sign, side) for entry in vector]
            if not _vanishes_with(tape, sign, tape.add(*map(tape.multiply, normal, steps))):
                found.add(sign)
    return found
