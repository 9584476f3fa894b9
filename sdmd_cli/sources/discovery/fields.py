"""Which of a file's datasets are fields, and which are the steps of one field."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import prod

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources import names
from sdmd_cli.sources.conventions import (
    AXIS_NAMES,
    BOUNDS_SUFFIXES,
    COMPANION_ATTRIBUTES,
    NOT_FIELD_GROUPS,
    STEP_WORDS,
    TIME_NAMES,
)
from sdmd_cli.sources.formats.choice import NoFieldError, choice_needed
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import ancestors, leaf

MAX_COMPONENTS = 3  # more numbered datasets than a vector has components are steps
COMPANION_RATIO = 4  # an array up to so many times one step's size is a mesh or a mean, no record


@dataclass(frozen=True)
class Candidate:
    """A dataset, or the datasets that differ only in a step number, in the order of that."""

    pattern: str
    members: tuple[str, ...]

    @property
    def name(self) -> str:
        """Return the last part of the path that is not just a step's label."""
        for part in reversed(self.pattern.strip("/").split("/")):
            word = re.sub(r"[-_=. ]*\*[-_=. ]*", "_", part).strip("_") if "*" in part else part
            if "*" not in part or not STEP_WORDS.fullmatch(word.lower()):
                # pyLOM: /DATASET/FIELDS/<field>/value
                if word != "value" or "/FIELDS/" not in self.pattern:
                    return word
        return "field"


def candidates_among(paths: Sequence[str], components: bool = True) -> list[Candidate]:
    """Group paths into steps. With `components`, u1, u2 and u3 stay three fields."""
    options = {path: list(_step_templates(path)) for path in paths}
    counts = Counter(template for found in options.values() for template in found)
    groups: dict[str, list[str]] = defaultdict(list)
    for path, found in options.items():
        best = max(found, key=counts.__getitem__, default=path)
        groups[best if counts[best] > 1 else path].append(path)
    candidates = []
    for members in groups.values():
        if all(names.UNDERSCORE_DECIMAL.fullmatch(leaf(member)) for member in members):
            members.sort(key=lambda member: float(leaf(member).replace("_", ".")))
            if len({ancestors(member)[0] for member in members}) == 1:
                folder = ancestors(members[0])[0].rstrip("/")
                candidates.append(Candidate(f"{folder}/*", tuple(members)))
                continue
        for pattern, steps in names.families(members).items():
            if components and _are_components(pattern, steps):
                candidates += [Candidate(step, (step,)) for step in steps]
            else:
                candidates.append(Candidate(pattern, tuple(steps)))
    return candidates


def _step_templates(path: str) -> Iterator[str]:
    """Yield the path with * for the numbers in one of its parts, for each part that has any."""
    parts = path.split("/")
    for at, part in enumerate(parts):
        starred = "*" if names.UNDERSCORE_DECIMAL.fullmatch(part) else names.template(part)
        if starred != part:
            yield "/".join([*parts[:at], starred, *parts[at + 1 :]])


def _are_components(pattern: str, members: Sequence[str]) -> bool:
    """Tell whether numbered datasets are a vector's components, as u1, u2 and u3 are."""
    return (
        len(members) <= MAX_COMPONENTS
        and re.fullmatch(r"[^*]*[A-Za-z]\*", pattern) is not None
        and all(len(member) == len(pattern) for member in members)
        and not STEP_WORDS.fullmatch(leaf(pattern)[:-1].lower())
    )


def named_field(reader: Reader, wanted: str) -> list[Candidate]:
    """Return what --dataset names: a dataset, a group of steps, a field's name, or a pattern."""
    absolute = "/" + wanted.strip("/")
    if "*" not in wanted and isinstance(reader.root.get(absolute), Variable):
        return [Candidate(absolute, (absolute,))]
    paths = list(reader.root.variable_names())
    if "*" in wanted:
        tail = re.compile(".*?/" + "[^/]*".join(map(re.escape, wanted.strip("/").split("*"))))
        found = candidates_among([each for each in paths if tail.fullmatch(each)], False)
        found = [each for each in found if len(each.members) > 1] or found
        if not found:
            inside = [each for each in paths if any(map(tail.fullmatch, ancestors(each)))]
            found = _plausible_fields(reader, candidates_among(inside))
    else:
        everything = candidates_among(paths)
        found = [each for each in everything if each.pattern.endswith(absolute)]
        if not found or all(_is_scalar(reader, each) for each in found):  # a parameter's namesake
            named = [each for each in everything if wanted in (each.name, _long_name(each))]
            found = [each for each in named if not _is_scalar(reader, each)] or found or named
        if not found:
            folder = re.escape(absolute.rstrip("/")) + "/"
            inside = [each for each in paths if re.match(folder, each)]
            inside = inside or [each for each in paths if re.search(folder, each)]
            found = _plausible_fields(reader, candidates_among(inside))
        if len(found) > 1:
            raise several_fields(f"{reader.path}:{wanted}", found)
    if not found:
        held = names.listing([each.pattern for each in candidates_among(paths)]) or "no dataset"
        raise NoFieldError(f"{reader.path} has no dataset {wanted!r}; it holds {held}")
    return found


def _is_scalar(reader: Reader, candidate: Candidate) -> bool:
    first = reader.root.get(candidate.members[0])
    return isinstance(first, Variable) and first.size * len(candidate.members) == 1


def same_field(reader: Reader, first: Candidate) -> Candidate:
    """Find the field that `first` was in an earlier file; its step numbers may differ here."""
    if len(first.members) == 1 and first.members[0] in reader.root:
        return first
    shape = names.template(first.members[0])
    paths = list(reader.root.variable_names())
    steps = set(_step_templates(first.members[0]))
    alike = [each for each in paths if steps.intersection(_step_templates(each))]
    alike = alike or [each for each in paths if names.template(each) == shape]
    found = candidates_among(alike, components=False)
    if len(found) > 1:
        found = [each for each in found if each.name == first.name]
    if [each.members for each in found] == [first.members]:
        return first
    if len(found) != 1 or _are_components(found[0].pattern, found[0].members):
        raise NoFieldError(
            f"{reader.path} has no dataset like {first.pattern}, which the files before it have; "
            "leave this file out, with a quoted glob"
        )
    return found[0]


def evident_field(reader: Reader, alone: bool, has_time_axis: Callable[[str], bool]) -> Candidate:
    """Return the file's one field, leaving aside coordinates, meshes and times, or raise."""
    found = _plausible_fields(
        reader, candidates_among(list(reader.root.variable_names())), has_time_axis, alone
    )
    shapes = {each: reader.variable(each.members[0]).shape for each in found}
    timed = [each for each in found if len(each.members) == 1 and has_time_axis(each.members[0])]
    stepped = [each for each in found if len(each.members) > 1]

    def is_static(candidate: Candidate) -> bool:
        """Tell whether it only goes with another: as a mean, a parameter or a scalar's history."""
        shape = shapes[candidate]
        if candidate in stepped:
            return False
        if candidate in timed:
            return prod(shape) == max(shape) and any(
                prod(shapes[t]) > max(shape) for t in timed + stepped
            )
        if timed or any(prod(shape) <= COMPANION_RATIO * prod(shapes[other]) for other in stepped):
            return True
        return alone and any(
            shape == other[1:] or (prod(shape) == max(shape) and prod(other) > max(other))
            for other in shapes.values()
        )

    found = [each for each in found if not is_static(each)] or found
    if len(found) > 1:
        raise several_fields(reader.path, found)
    if not found:
        raise NoFieldError(
            f"{reader.path} holds no numeric field; if it does, name it with --dataset"
        )
    return found[0]


def _plausible_fields(
    reader: Reader,
    candidates: list[Candidate],
    has_time_axis: Callable[[str], bool] = lambda _: False,
    alone: bool = False,
) -> list[Candidate]:
    """Drop what metadata mark as no field; then what is named like none, unless nothing is left."""
    nodes = {each: reader.root.get(each.members[0]) for each in candidates}
    datasets = {
        each: node
        for each, node in nodes.items()
        if isinstance(node, Variable)
        and node.dtype is not None
        and not node.is_scale()
        and node.text("MATLAB_class") != "char"
    }
    referenced = {
        leaf(word)
        for dataset in datasets.values()
        for key in COMPANION_ATTRIBUTES
        for word in dataset.text(key).split()
    }
    found = [each for each in datasets if leaf(each.pattern) not in referenced]

    def is_matrix(candidate: Candidate) -> bool:
        return datasets[candidate].size > max(datasets[candidate].shape, default=1)

    axis_like = [each for each in found if AXIS_NAMES.fullmatch(each.name.lower())]

    def looks_auxiliary(candidate: Candidate) -> bool:
        """Tell whether its name, group or size is that of a coordinate, mesh or parameter."""
        dataset, name = datasets[candidate], candidate.name
        if any(map(NOT_FIELD_GROUPS.fullmatch, candidate.pattern.lower().split("/")[:-1])):
            return True
        if "unitSI" in dataset.attributes:  # openPMD's E/x
            return False
        # ERA5's t is a temperature, and an X with a time axis is a snapshot matrix.
        is_time = name.lower() in TIME_NAMES
        if is_matrix(candidate) and (is_time or has_time_axis(candidate.members[0])):
            return name.lower().endswith(BOUNDS_SUFFIXES)
        if candidate in axis_like and is_matrix(candidate):  # coordinates come in sets
            return sum(datasets[each].shape == dataset.shape for each in axis_like) > 1
        return dataset.size <= 1 or (name != "T" and names.describes_the_grid(name))

    fields = [each for each in found if not looks_auxiliary(each)]
    # A name alone does not make a file's only matrices give way to a vector of parameters.
    if alone and not any(is_matrix(each) or len(each.members) > 1 for each in fields):
        fields += [each for each in axis_like if is_matrix(each)]
    return fields or [
        each
        for each in found
        if each.name.lower() not in TIME_NAMES and datasets[each].size * len(each.members) > 1
    ]


def unique_names(candidates: Sequence[Candidate]) -> list[str]:
    """Return distinct names for the fields; E/x and B/x become E_x and B_x."""
    counts = Counter(each.name for each in candidates)
    chosen = [each.name if counts[each.name] == 1 else _long_name(each) for each in candidates]
    if len(set(chosen)) < len(chosen):
        chosen = [each.pattern.strip("/").replace("/", "_") for each in candidates]
    return chosen


def _long_name(candidate: Candidate) -> str:
    """Return a field's name with that of its group: E_x for /E/x."""
    parts = [part for part in candidate.pattern.strip("/").split("/") if "*" not in part]
    return "_".join(parts[-2:]) or candidate.name


def several_fields(label: str, found: Sequence[Candidate]) -> SdmdError:
    """Return the error that asks for a choice among these fields."""
    return choice_needed(label, [each.pattern.removeprefix("/") for each in found])
