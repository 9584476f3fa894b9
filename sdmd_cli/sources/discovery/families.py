"""Files whose names differ only in their numbers, and choosing among such families by name."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery.inputs import Input
from sdmd_cli.sources.names import without_extension

Families = dict[str, list[str]]


def families_of(paths: list[str]) -> Families:
    by_stem = defaultdict(list)
    for path in paths:
        by_stem[without_extension(path)].append(path)
    return {
        pattern: [path for stem in stems for path in by_stem[stem]]
        for pattern, stems in names.families(by_stem).items()
    }


def with_damaged(members: list[str], others: list[str]) -> list[str]:
    """A file named like the others but not readable is a damaged step, not a stranger."""
    shapes = {names.template(path).lower() for path in members} if others else set()
    damaged = [path for path in others if names.template(path).lower() in shapes]
    if not damaged:
        return members
    return [path for paths in families_of(members + damaged).values() for path in paths]


def prefer(families: Families, keys: list[str]) -> Families:
    return {key: families[key] for key in keys} or families


def field_name(pattern: str) -> str:
    name = Path(pattern).name
    return name.replace("*", "").strip("-_=. ") or "field"


def without_grid_files(families: Families) -> Families:
    """Without mesh.h5 or points.npy; but an X.npy larger than all the rest is no grid."""
    grids = [
        key
        for key in families
        if "*" not in key and Path(key).name != "T" and names.describes_the_grid(Path(key).name)
    ]

    def size(keys: Iterable[str]) -> int:
        return sum(Path(families[key][0]).stat().st_size * len(families[key]) for key in keys)

    rest = [key for key in families if key not in grids]
    has_steps = any(len(families[key]) > 1 for key in rest)
    return prefer(families, rest + [k for k in grids if not has_steps and size([k]) > size(rest)])


def named_families(given: Input, families: Families, datasets: tuple[str, ...]) -> Families:
    by_name = {field_name(pattern): pattern for pattern in families}
    for name in datasets:
        if name not in by_name:
            raise SdmdError(
                f"{given.location} has no NPY files named {name!r}; "
                f"it holds {names.listing(list(by_name))}"
            )
    return {by_name[name]: families[by_name[name]] for name in datasets}
