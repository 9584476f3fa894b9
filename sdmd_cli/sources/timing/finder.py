"""Where a file keeps its times, its time axis and its dt."""

import functools
import itertools
import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.conventions import (
    DT_NAMES,
    LEAD_NAMES,
    STEP_TIME_WORDS,
    TIME_GROUPS,
    TIME_NAMES,
    TIME_SECOND_LAYOUTS,
    WALL_CLOCK_NAMES,
    is_time_name,
)
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.tree import Group, Node, Variable
from sdmd_cli.sources.names import NUMBER, UNDERSCORE_DECIMAL, ancestors, leaf
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.times import Times, stored_times
from sdmd_cli.sources.timing.calendars import EPOCH, in_units_of, is_duration, unit_of, valid_times
from sdmd_cli.sources.timing.vectors import cannot_fit, fitting_counts, read_times, with_times

TIME_IN_NAME = re.compile(rf"[/_](?:t|[Tt]ime) ?([=_]?) ?({NUMBER.pattern})(?![^/_])")
DT_AGREEMENT = 0.01  # relative; a wall clock that is closer to the stored dt needs no warning
EVEN_NAMES_RATIO = 1.1  # of the longest step to the shortest, as names are rounded


class TimeDimension(NamedTuple):
    """The axis and the variable that metadata mark as time, as far as they do."""

    axis: int | None = None
    variable: Variable | None = None  # that holds the values
    issued: Variable | None = None  # if those are a forecast's steps: the time they count from


def time_dimension(reader: Reader, field: Variable) -> TimeDimension:
    """Return the axis and the variable that CF or Dedalus metadata mark as a field's time."""
    coordinates = _coordinates(reader, field)
    marked = [each for each in coordinates if _time_likeness(each[1]) > 0]
    # A scalar, such as a forecast's reference time, must not outrank a time axis.
    axis, variable = max(
        marked,
        key=lambda each: (each[0] is not None, each[1].size > 1, _time_likeness(each[1])),
        default=(None, None),
    )
    if variable is None or variable.size == 1:
        for lead_axis, lead in coordinates:
            if lead_axis is not None and lead.size > 1 and _is_lead(lead):
                return TimeDimension(lead_axis, lead, variable)
            if variable and lead.size == 1 and _is_lead(lead) and not _is_valid_time(variable):
                return TimeDimension(axis, lead, variable)
    if variable is None:
        names = field.dimension_names()
        axis = next((axis for axis, name in enumerate(names) if name in TIME_NAMES), None)
    return TimeDimension(axis, variable)


def _coordinates(reader: Reader, field: Variable) -> list[tuple[int | None, Variable]]:
    """Return a field's coordinate vectors, each with the axis that it runs along, if known."""
    scales = field.scales()
    found: list[tuple[int | None, Variable]] = [
        (axis, scale) for axis, attached in enumerate(scales) for scale in attached
    ]
    for name in field.text("coordinates").split():
        # CF has a bare name looked for in the groups above, too.
        heights = range(1 if "/" in name else field.name.count("/"))
        above = (reader.root.get(f"{field.name.rsplit('/', n + 1)[0]}/{name}") for n in heights[1:])
        variable = reader.beside(field, name) or next(filter(None, above), None)
        if isinstance(variable, Variable) and len(variable.shape) <= 1:
            own = [scale for attached in variable.scales() for scale in attached]
            axes = [axis for axis, attached in enumerate(scales) if own and own[0] in attached]
            found.append((axes[0] if axes else None, variable))
    return found


def _time_likeness(variable: Variable) -> int:
    """Score how surely a coordinate is time, by its units, attributes and name; 0 if it is not."""
    name = leaf(variable.name)
    named = is_time_name(name)
    marked = variable.text("axis") == "T" or variable.text("standard_name") == "time"
    dated = " since " in variable.text("units")
    if variable.is_placeholder():
        return int(named)
    # Each sign outweighs the later ones together; but a forecast's `time` is when it was issued.
    return 8 * dated + 4 * marked + 2 * named + 5 * (name == "valid_time")


def _is_valid_time(variable: Variable) -> bool:
    """Tell whether a coordinate is when a forecast holds, and not when it was issued."""
    return leaf(variable.name) == "valid_time" or variable.text("standard_name") == "time"


def _is_lead(variable: Variable) -> bool:
    """Tell whether a coordinate holds a forecast's lead times."""
    words = (leaf(variable.name).lower(), variable.text("standard_name"))
    return any(word in LEAD_NAMES for word in words) and is_duration(variable.text("units"))


class TimeFinder:
    """Searches the variables and attributes of one open file for the times of its fields."""

    def __init__(
        self, reader: Reader, options: ReadOptions, name: str | None, growing: bool
    ) -> None:
        """Search this file. With a `name`, only that dataset or attribute counts as times."""
        self._reader, self._options, self._name, self._growing = reader, options, name, growing
        self._in_group = functools.cache(self._search_group)
        self._node = functools.lru_cache(4)(self._find)  # each rule asks for the same few
        self._dt_in = functools.cache(self._search_dt)
        self._counts: frozenset[int] = frozenset()  # of times, that could go with the field
        self._growing_length: int | None = None  # of the field's one unlimited axis
        self.notes: list[Note] = []

    def close(self) -> None:
        # They hold this object, and so the file, in a cycle.
        del self._in_group, self._node, self._dt_in

    def annotate(self, refs: Sequence[ArrayRef]) -> list[ArrayRef]:
        """Return one field's arrays with the times, time axis and dt that the file gives them."""
        if (counts := fitting_counts(refs)) != self._counts:
            self._counts = counts
            self._in_group.cache_clear()
        unlimited = self._variable(refs[0]).unlimited_axes() if self._growing else ()
        self._growing_length = refs[0].shape[unlimited[0]] if len(unlimited) == 1 else None
        refs = [self._with_own_times(ref, len(refs) > 1) for ref in refs]
        shared = posixpath.commonpath([posixpath.dirname(ref.name) for ref in refs])
        if refs[0].times is None:
            refs = self._with_shared_times(refs, shared)
        if self._name and refs[0].times is None:
            raise SdmdError(
                f"{refs[0].label}: --times {self._name} names no file, dataset or attribute "
                f"with one time for each snapshot; the shape is {refs[0].shape}"
            )
        name = refs[0].name
        dt = next(filter(None, map(self._dt_in, [name, *ancestors(name)])), None)
        if dt and refs[0].times and refs[0].times.is_weak and not self._name:
            refs = self._override_weak_times(refs, dt)
        return [replace(refs[0], dt=dt), *refs[1:]]

    def _override_weak_times(self, refs: list[ArrayRef], dt: float) -> list[ArrayRef]:
        """Drop times that a stored dt outranks, with a warning if the two disagree."""
        stored = [ref.times for ref in refs if ref.times]
        values = np.concatenate([each.values for each in stored])
        if len(values) < 2 or len({ref.times and ref.times.offset for ref in refs}) > 1:
            return refs
        step = float(np.diff(values).mean())
        if abs(step / dt - 1) > DT_AGREEMENT and not self._options.dt_is_given:
            shown = f"{step:.10g} {unit_of(stored[0])}".strip()
            text = (
                f"the file's dt is {dt:g}, but the times in {stored[0].origin} advance by {shown}"
            )
            self.notes.append(WarningNote(f"{text}; if those are right, give --dt {step:.10g}"))
        return [replace(ref, times=None) for ref in refs]

    def _with_own_times(self, ref: ArrayRef, one_of_many: bool) -> ArrayRef:
        """Add the times that the variable refers to: by a scale, a label or `coordinates`."""
        axis, variable, issued = time_dimension(self._reader, self._variable(ref))
        ref = replace(ref, time_axis=axis)
        length = None if axis is None else ref.shape[axis]
        times = self._read(variable, length) if variable is not None and not self._name else None
        if times is None:
            return ref
        if issued and (start := self._read(issued)):
            times = valid_times(times, start)
            if len(times) == 1:  # a file for each step, or for each forecast
                times = in_units_of(times, start, ref.label) if " since " in times.units else start
        if axis is None:
            return (
                (self._fit_times(ref, times) or ref) if not one_of_many or len(times) == 1 else ref
            )
        return replace(ref, times=times.part(0, ref.shape[axis]))

    def _with_shared_times(self, refs: list[ArrayRef], shared: str) -> list[ArrayRef]:
        """Add the times that stand near the arrays: for each step, or else for all of them.

        `shared` is the lowest group that holds all the arrays.
        """
        everyone = [shared, *(ancestors(shared) if shared != "/" else [])]
        own = [self._with_times_beside(ref, stop_at=shared) for ref in refs]
        if all(ref.times for ref in own):
            return own
        if len(refs) > 1 and any(ref.times for ref in own):
            lacking = next(ref for ref in own if ref.times is None)
            if self._options.dt_is_given:
                return refs
            raise SdmdError(
                f"{lacking.label} has no time, though other steps have; it may be half written. "
                "Remove it, or give --dt to go by the names"
            )
        if len(refs) > 1 and (timed := self._from_a_series_of_times(refs)):
            return timed
        for times in (found for group in everyone for found in self._in_group(group)):
            single = self._fit_times(refs[0], times) if len(refs) == 1 else None
            fitted = [single] if single else with_times(refs, times, self._options)
            if fitted:
                return fitted
            if len(times) > 1:
                self.notes.append(_unused_note(len(times), times.origin, refs[0].label))
        return _times_from_names(refs) if not self._name else refs

    def _from_a_series_of_times(self, refs: list[ArrayRef]) -> list[ArrayRef] | None:
        """Give each step the scalar named like it but for one word, as t/100 is for u/100."""
        pieces = [re.split(r"([A-Za-z]+)", ref.name) for ref in refs]
        words = (leaf(self._name),) if self._name else STEP_TIME_WORDS
        for at, word in itertools.product(range(1, len(pieces[0]), 2), words):
            timed = []
            for ref, parts in zip(refs, pieces, strict=True):
                variable = self._reader.root.get("".join([*parts[:at], word, *parts[at + 1 :]]))
                if not isinstance(variable, Variable) or variable.size != 1:
                    break
                if variable.name == ref.name or not (times := self._read(variable)):
                    break
                timed.append(replace(ref, times=times))
            else:
                return timed
        return None

    def _with_times_beside(self, ref: ArrayRef, stop_at: str) -> ArrayRef:
        """Add the nearest times that fit, on the array or in a group above it, below `stop_at`."""
        for node in [ref.name, *ancestors(ref.name)]:
            if node == stop_at:
                break
            for times in self._search_group(node):
                if fitted := self._fit_times(ref, times):
                    return fitted
        return ref

    def _fit_times(self, ref: ArrayRef, times: Times) -> ArrayRef | None:
        """Return the array with these times, and the axis they run along; None if they fit none."""
        shape = ref.shape
        unlimited = self._variable(ref).unlimited_axes() if self._growing else ()
        if len(unlimited) == 1 and not times.is_attribute:
            # A running writer extends the data and the times one after the other.
            (axis,) = unlimited
            return replace(ref, time_axis=axis, times=times.part(0, shape[axis]))
        if len(times) == 1 and ref.time_axis is None:
            return replace(ref, times=times)
        fitted = with_times([ref], times, self._options)
        if not fitted:
            return None
        ref = fitted[0]
        if times.origin in TIME_SECOND_LAYOUTS and self._options.time_axis is None:
            second = with_times([replace(ref, time_axis=1)], times, self._options)
            if second:
                trajectory = TIME_SECOND_LAYOUTS[times.origin] if len(shape) > 2 else None
                return replace(second[0], trajectory_axis=trajectory, axis_is_guessed=False)
        return ref

    def _find(self, name: str) -> Node:
        node = self._reader.root.get(name)
        if node is None:
            raise KeyError(name)  # it was listed, so the file is damaged
        return node

    def _variable(self, ref: ArrayRef) -> Variable:
        node = self._node(ref.name)
        assert isinstance(node, Variable)
        return node

    def _search_group(self, name: str) -> list[Times]:
        """Return the times in a node's attributes and, for a group, among its members."""
        node = self._node(name)
        wanted = [self._name] if self._name else TIME_NAMES
        found = []
        for variable in self._time_variables(node) if isinstance(node, Group) else []:
            found.append(self._read(variable, self._growing_length))
        for key in _matching(node.attributes, wanted):
            if (values := node.numbers(key)) is not None:
                times = replace(stored_times(values, f"the attribute {key!r}"), is_attribute=True)
                if (unit := node.numbers("timeUnitSI")) is not None:
                    times = replace(times, values=times.values * float(unit[0]), units="s")
                found.append(times)
        return [times for times in found if times]

    def _time_variables(self, group: Group) -> Iterator[Variable]:
        """Yield the members of a group, and of its usual subgroups, that are named as times."""
        if self._name:
            members = [group.get(self._name)]
        else:
            keys = group.members()
            members = [group.get(key) for key in _matching(keys, TIME_NAMES)]
            index = group.get("axis1") if "pandas_type" in group.attributes else None
            if isinstance(index, Variable):
                is_time = index.text("name").lower() in TIME_NAMES or _pandas_units(index)
                members += [index] if is_time else []
            for holder in map(group.get, _matching(keys, TIME_GROUPS)):
                if isinstance(holder, Group):
                    members += [holder.get(key) for key in _matching(holder.members(), TIME_NAMES)]
        for member in members:
            member = member.get("value") if isinstance(member, Group) else member
            if isinstance(member, Variable):
                yield member

    def _read(self, variable: Variable, needed: int | None = None) -> Times | None:
        """Read times. Of far too many, read only the first few if those are `needed`."""
        if not cannot_fit(variable, self._counts):
            needed = None
        elif needed is None:
            note = _unused_note(
                max(variable.shape), variable.name, f"the field in {self._reader.path}"
            )
            self.notes += [] if note in self.notes else [note]
            return None
        # MPAS names the calendar of its dates on the file.
        calendar = "" if variable.is_real else self._reader.root.text("config_calendar_type")
        units, calendar = _pandas_units(variable), calendar.replace("gregorian_", "")
        times = read_times(variable, variable.name, self._options.memory, units, calendar, needed)
        is_clock = times and leaf(variable.name) in WALL_CLOCK_NAMES
        return replace(times, is_weak=True) if times and is_clock else times

    def _search_dt(self, name: str) -> float | None:
        """Return the dt among a node's attributes or members, or None."""
        node = self._node(name)
        if "timeUnitSI" in node.attributes:  # openPMD's dt is the solver's step, not the output's
            return None
        values = [node.numbers(key) for key in _matching(node.attributes, DT_NAMES[:1])]
        members = map(node.get, DT_NAMES) if isinstance(node, Group) else ()
        for member in members:
            if isinstance(member, Variable) and member.size == 1 and member.is_real:
                values.append(np.ravel(member.values()))
        start = node.get("starting_time") if isinstance(node, Group) else None  # NWB
        if start and (rate := start.numbers("rate")) is not None and rate[0] > 0:
            values.append(np.array([1 / float(str(rate[0]))]))
        usable = (v[0] for v in values if v is not None and len(v) == 1 and 0 < v[0] < np.inf)
        # Through its text, float32's 0.1 becomes float64's.
        return next((float(str(value)) for value in usable), None)


def _unused_note(count: int, origin: str, field: str) -> Note:
    return Note(f"the {count} times in {origin} do not match {field}, and are not used")


def _matching(keys: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """Return the keys among `wanted`, in its order and in any case; but T is a temperature."""
    found = [key for key in keys if key in wanted or (key.lower() in wanted and key != "T")]
    return sorted(found, key=lambda key: wanted.index(key if key in wanted else key.lower()))


def _times_from_names(refs: list[ArrayRef]) -> list[ArrayRef]:
    """Add times that the paths spell: /t=0.05/u, or DOLFINx's /Function/u/0_05."""
    words = [leaf(ref.name) for ref in refs]
    is_dolfinx = refs[0].name.startswith("/Function/")
    is_weak = not (is_dolfinx and all(map(UNDERSCORE_DECIMAL.fullmatch, words)))
    if is_weak:
        matches = [match for ref in refs if (match := TIME_IN_NAME.search(ref.name))]
        words = [match[2] for match in matches]
        # Bare whole numbers count steps, and names may be rounded too far to go by.
        if len(words) < max(len(refs), 2) or all(m[1] != "=" and m[2].isdigit() for m in matches):
            return refs
        steps = np.diff([float(word) for word in words])
        if not 0 < steps.max() <= EVEN_NAMES_RATIO * steps.min():
            return refs
    times = stored_times([float(word.replace("_", ".")) for word in words], "the datasets' names")
    times = replace(times, is_weak=is_weak)
    return [replace(ref, times=times.part(at, at + 1)) for at, ref in enumerate(refs)]


def _pandas_units(index: Variable) -> str:
    """Return the CF units of a pandas index of dates or durations; "" for any other array."""
    match = re.fullmatch(r"(datetime|timedelta)64(?:\[(\w+)\])?", index.text("kind"))
    unit = match and {"s": "seconds", "ms": "milliseconds", "us": "microseconds"}.get(match[2])
    since = f" since {EPOCH}" if match and match[1] == "datetime" else ""
    return (unit or "nanoseconds") + since if match else ""
