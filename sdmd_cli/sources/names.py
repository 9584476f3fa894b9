"""What the names of files and datasets say: which belong together, and in what order."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import pairwise

from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.conventions import AXIS_NAMES, NOT_FIELDS, TIME_NAMES

# A hyphen is a sign only where it cannot be the separator, as it is in step-10 and 2015-01-31.
NUMBER = re.compile(r"(?:(?<![^_=/])-)?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]{1,3}(?![0-9]))?")
# DOLFINx writes the time 0.02 as the name 0_02.
UNDERSCORE_DECIMAL = re.compile(r"-?[0-9]+(_[0-9]+)?(e[-+][0-9]{1,3})?")
_SPLIT_DECIMAL = re.compile(r"(.*?)([0-9]{1,15})[_p]([0-9]{1,20})([^0-9]*)")
_EVEN_RATIO = Decimal("1.001")  # of the longest step to the shortest, as names are rounded


def template(name: str) -> str:
    """Return the name with * for each of its numbers."""
    return NUMBER.sub("*", name)


def stem_of(name: str) -> str:
    """Return the name without its numbers and the separators around them."""
    return re.sub(r"[-_=. ]*\*[-_=. ]*", "_", template(name)).strip("_")


def describes_the_grid(name: str) -> bool:
    """Tell whether this is a usual name of coordinates, meshes, masks or times."""
    lower = name.lower()
    return any(
        AXIS_NAMES.fullmatch(word) or NOT_FIELDS.fullmatch(word) or word in TIME_NAMES
        for word in (lower, stem_of(lower))
    )


def numbers_in(names: Sequence[str]) -> list[tuple[Decimal, ...]]:
    """Return the numbers in each of these like names, to sort by: step2 < step10, t0.05 < t0.1."""
    if decimals := _even_decimals(names):
        return [(number,) for number in decimals]
    if not (columns := _number_columns(names)):
        return [() for _ in names]
    numbers = [_read_column(column, first=i == 0) for i, column in enumerate(columns)]
    return list(zip(*numbers, strict=True))


def _number_columns(names: Sequence[str]) -> list[tuple[str, ...]]:
    """Return the first number of all the names, then the second of all, and so on."""
    return list(zip(*map(NUMBER.findall, names), strict=False))


def _even_decimals(names: Sequence[str]) -> list[Decimal] | None:
    """Read names such as 0_25, 0_5 and 0_75 as decimals; None unless those are evenly spaced."""
    found = []
    for name in names:
        if not (match := _SPLIT_DECIMAL.fullmatch(name)):
            return None
        found.append(match.groups())
    numbers = [Decimal(f"{whole}.{fraction}") for _, whole, fraction, _ in found]
    steps = [b - a for a, b in pairwise(sorted(numbers))]
    if len({(before, after) for before, _, _, after in found}) > 1 or len(steps) < 2:
        return None
    return numbers if 0 < max(steps) <= min(steps) * _EVEN_RATIO else None


def order_warnings(names: Sequence[str]) -> list[Note]:
    """Warn if a number starts again in these ordered names, as in u_0007_p1 and u_0008_p0."""
    for at, numbers in enumerate(pairwise(numbers_in(names))):
        if any(now < before for before, now in zip(*numbers, strict=True)):
            text = f"the names hold two counts, and {names[at + 1]} is taken as the step after"
            remedy = "if one counts runs, ranks or components, choose with a pattern"
            return [WarningNote(f"{text} {names[at]}; {remedy}")]
    return []


def _read_column(texts: Sequence[str], first: bool) -> list[Decimal]:
    """Parse the numbers at one place in all names; after the `first`, perhaps as fractions.

    Zero-padded integers are never longer than the shortest, so the 05 and 1 of t0_05 and t0_1 are
    the digits after a decimal point.
    """
    shortest = min(map(len, texts))
    fractions = (
        not first
        and all(text.isdigit() for text in texts)
        and any(text[0] == "0" and len(text) > shortest for text in texts)
    )
    return [Decimal(f"0.{text}" if fractions else text) for text in texts]


def families(names: Iterable[str]) -> dict[str, list[str]]:
    """Group names that differ only in numbers and case, by their pattern and in numeric order."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in names:
        groups[template(name).lower()].append(name)
    ordered = {}
    for members in groups.values():
        for part in _split_components(members):
            keys = numbers_in(part)
            part = [name for _, name in sorted(zip(keys, part, strict=True))]
            ordered[shared_pattern(part)] = part
    return ordered


def shared_pattern(names: Sequence[str]) -> str:
    """Return the first name, with * for the numbers in which the others differ from it."""
    varies = iter([len(set(column)) > 1 for column in _number_columns(names)])
    return NUMBER.sub(lambda match: "*" if next(varies, True) else match[0], names[0])


def _split_components(names: list[str]) -> list[list[str]]:
    """Split a family by a digit that counts components: u1_0007 and u2_0007 are two series."""
    pattern = shared_pattern(names)
    at = pattern.find("*")
    if pattern.count("*") < 2 or not pattern[at - 1 : at].isalpha():
        return [names]
    if any(name[at + 1 : at + 2].isdigit() or name[at + 1 : at + 2] == "." for name in names):
        return [names]
    if len({name[at + 1 :] for name in names}) == len(names):
        return [names]
    parts: dict[str, list[str]] = defaultdict(list)
    for name in names:
        parts[name[at : at + 1]].append(name)
    return list(parts.values())


def listing(names: Sequence[str], most: int = 12) -> str:
    """Join names with commas for a message, and only count those beyond `most`."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def ancestors(name: str) -> list[str]:
    """Return the groups above a path, the nearest first: /a/b/u gives /a/b, /a and /."""
    parts = name.strip("/").split("/")
    return ["/" + "/".join(parts[:depth]) for depth in reversed(range(len(parts)))]


def leaf(name: str) -> str:
    """Return the last part of a path."""
    return name.rsplit("/", 1)[-1]


def without_extension(path: str) -> str:
    """Strip a file's extension. The .05 of t0.05 is none."""
    return re.sub(r"\.[A-Za-z][A-Za-z0-9]*$", "", path)
