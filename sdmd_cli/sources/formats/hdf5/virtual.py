"""Virtual datasets: which part of which source goes where, and reading source by source.

The library reads a missing source, one past the open-file limit and an unmapped region as fill
values, with no error; and it locks the sources.
"""

import functools
import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.errors import SdmdError, system_errno
from sdmd_cli.sources.formats.boxes import ConvertedArray, StoredArray, UnwrittenError
from sdmd_cli.sources.formats.hdf5.file import Dataset, label_of, open_hdf5
from sdmd_cli.sources.formats.limits import LimitError
from sdmd_cli.sources.formats.packing import Packing
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.selection import Box, as_slice

# How many numbers past the last source of a series are tried for one that follows a gap.
LOOK_AHEAD = 64

OpenSource = Callable[[str, str], tuple[StoredArray, tuple[int, ...]]]


class Blocks(NamedTuple):
    """A hyperslab along one axis: `length` positions, `block` at a time. Ordinals count them."""

    start: int
    stride: int
    block: int
    length: int
    is_unlimited: bool = False

    @property
    def is_long(self) -> bool:
        """Tell whether more than one position is selected, or may come to be."""
        return self.length > 1 or self.is_unlimited

    def position(self, ordinal: int) -> int:
        """Return the position along the axis of the selected one with this ordinal."""
        return self.start + ordinal // self.block * self.stride + ordinal % self.block

    def as_ranges(self, low: int, high: int) -> Iterator[tuple[range, range]]:
        """Yield few pairs of ordinals and positions, which cover ordinals `low` to `high`."""
        low, stop = max(low, 0) // self.block * self.block, min(high + 1, self.length)
        if stop - low > self.block**2:
            for first in range(low, low + self.block):
                ordinals, at = range(first, stop, self.block), self.position(first)
                yield ordinals, range(at, at + len(ordinals) * self.stride, self.stride)
        else:
            for first in range(low, stop, self.block):
                ordinals, at = range(first, min(first + self.block, stop)), self.position(first)
                yield ordinals, range(at, at + len(ordinals))

    def count_before(self, position: int) -> int:
        """Count the selected positions before this one, as if the blocks went on for ever."""
        whole, rest = divmod(max(position - self.start, 0), self.stride)
        return whole * self.block + min(rest, self.block)


class Mapping(NamedTuple):
    """The source dataset behind one part of a virtual dataset."""

    path: str
    name: str
    target: tuple[Blocks, ...]
    source: tuple[Blocks, ...] | None  # None for the whole of the source
    grows: bool


def mappings_of(dataset: Dataset) -> list[Mapping]:
    """Return a virtual dataset's mappings, sized by its shape, as a selection's can be 0."""
    here, label, shape = dataset.file.filename, label_of(dataset), dataset.shape
    mappings: list[Mapping] = []
    for space, file_name, name, source_space in dataset.virtual_sources():
        if space.get_select_type() == h5py.h5s.SEL_NONE:
            continue
        target = _regular_selection(space, label) or _select_all(shape)
        target = tuple(
            axis._replace(length=axis.count_before(length)) if axis.is_unlimited else axis
            for axis, length in zip(target, shape, strict=True)
        )
        grows = any(axis.is_unlimited for axis in target)
        source = _regular_selection(source_space, label)
        if "%b" in (file_name + name).replace("%%", ""):
            pattern = Mapping(file_name, name, target, source, grows)
            mappings += _numbered_mappings(dataset, pattern, space)
        else:
            mappings.append(Mapping(*_resolve_source(file_name, name, here), target, source, grows))
    return mappings


def _numbered_mappings(dataset: Dataset, pattern: Mapping, space: Any) -> Iterator[Mapping]:
    """Yield a mapping for each block along the unlimited axis, as a name with %b asks."""
    here, target = dataset.file.filename, pattern.target
    axis = [each.is_unlimited for each in target].index(True)
    start, stride, _, block = (numbers[axis] for numbers in space.get_regular_hyperslab())
    starts = range(start, dataset.shape[axis], stride)
    for number, first in enumerate(starts):
        path, name = _resolve_source(pattern.path, pattern.name, here, number)
        part = (*target[:axis], Blocks(first, 1, 1, block), *target[axis + 1 :])
        yield Mapping(path, name, part, pattern.source, grows=True)
    # HDF5 ends the dataset at the first source that is missing.
    for number in range(len(starts) + 1, len(starts) + LOOK_AHEAD):
        path, name = _resolve_source(pattern.path, pattern.name, here, number)
        if Path(path).is_file():
            with closing(open_hdf5(path)) as file:
                if name in file:
                    gap = ":".join(_resolve_source(pattern.path, pattern.name, here, len(starts)))
                    raise SdmdError(
                        f"{label_of(dataset)} ends early, as its source {gap} is missing though "
                        f"{path}:{name} follows; restore it, or move the later ones away"
                    )


def _resolve_source(file_name: str, name: str, here: str, number: int = 0) -> tuple[str, str]:
    """Return a source's path and dataset, with `number` for %b. `here` is the virtual file."""
    file_name, name = (
        re.sub("%[%b]", lambda found: "%" if found[0] == "%%" else str(number), text)
        for text in (file_name, name)
    )
    return here if file_name == "." else _find_source_file(file_name, here), name


def _find_source_file(file_name: str, virtual_file: str) -> str:
    """Look where HDF5 would: the path itself, HDF5_VDS_PREFIX, then beside the virtual file."""
    name, beside = Path(file_name), Path(virtual_file).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(beside))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), beside, Path()]
    tail = name.name if name.is_absolute() else name
    folders.append(Path(virtual_file).resolve().parent)
    candidates = [name] if name.is_absolute() else []
    candidates += [folder / tail for folder in folders]
    return str(next((path for path in candidates if path.is_file()), beside / name))


def _select_all(shape: tuple[int, ...]) -> tuple[Blocks, ...]:
    return tuple(Blocks(0, 1, 1, length) for length in shape)


def _regular_selection(space: Any, label: str) -> tuple[Blocks, ...] | None:
    """Return a dataspace's hyperslab axis by axis, or None if all of it is selected."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return None
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        raise _unsupported_error(label, "selects an irregular set of points")
    axes = []
    for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True):
        is_unlimited = h5py.h5s.UNLIMITED in (count, block)
        step, size = (1, 1) if count == 1 or stride == block else (stride, block)
        axes.append(Blocks(start, step, size, count * block, is_unlimited))
    return tuple(axes)


def _unsupported_error(label: str, cause: str) -> SdmdError:
    return SdmdError(
        f"{label} is a virtual dataset that {cause}, so missing parts could not be told from "
        "data; check that all its sources are complete, and copy its values into an ordinary "
        "dataset, as with h5py's new['u'] = old['u'][...]"
    )


class VirtualArray:
    """A virtual dataset, read only where a source covers it."""

    def __init__(
        self, dataset: Dataset, dtype: np.dtype[Any], open_source: OpenSource, gap: Array | None
    ) -> None:
        """Read what is not mapped as `gap`, or refuse it if that is None."""
        self._dtype, self._label, self._ndim = dtype, label_of(dataset), dataset.ndim
        self._open_source = open_source
        mappings = mappings_of(dataset)
        self._gap = None if any(each.grows for each in mappings) else gap
        self._mappings = [each for each in mappings if all(axis.length for axis in each.target)]
        bounds = [
            [(axis.start, axis.position(axis.length - 1)) for axis in each.target]
            for each in self._mappings
        ]
        self._bounds = np.array(bounds, np.int64).reshape(len(bounds), self._ndim, 2)

    @functools.cached_property
    def dtype(self) -> np.dtype[Any]:
        """Return its type, or a wider one if a source brings what that cannot hold, like NaN."""
        for path, name in dict.fromkeys(each[:2] for each in self._mappings):
            try:
                array, _ = self._open_source(path, name)
            except SdmdError as error:  # reported if that part is read
                if isinstance(error, LimitError) or system_errno(error):
                    raise
                continue
            if not np.can_cast(array.dtype, self._dtype):
                return working_dtype(self._dtype)
        return self._dtype

    def read(self, box: Box, out: Array) -> None:
        """Read a box from its sources. Further axes run over the members of a compound."""
        box, members = box[: self._ndim], box[self._ndim :]
        low, high = np.array([(axis[0], axis[-1]) for axis in box]).reshape(-1, 2).T
        near = ((self._bounds[..., 0] <= high) & (self._bounds[..., 1] >= low)).all(axis=1)
        covered = np.zeros(out.shape[: self._ndim], bool)
        for number in np.flatnonzero(near):
            mapping = self._mappings[number]
            for parts in itertools.product(*map(_in_target, box, mapping.target)):
                place = tuple(as_slice(in_box) for in_box, _ in parts)
                ordinals = [ordinals for _, ordinals in parts]
                try:
                    self._read_source(mapping, ordinals, members, out[place or ...])
                except UnwrittenError as error:
                    first = error.corner or [axis[0] for axis in ordinals]
                    error.corner = tuple(map(Blocks.position, mapping.target, first))
                    raise
                covered[place] = True
        if covered.all():
            return
        if self._gap is None:
            at = np.unravel_index(covered.argmin(), covered.shape)
            corner = tuple(axis[i] for axis, i in zip(box, at, strict=True))
            raise UnwrittenError("is mapped to no source file", corner)
        out[~covered] = self._gap

    def _read_source(
        self, mapping: Mapping, ordinals: list[range], members: Box, out: Array
    ) -> None:
        """Read the mapping's positions with these ordinals. An error's corner is ordinals too."""
        if not Path(mapping.path).is_file():
            raise UnwrittenError(f"lies in {mapping.path}, which is missing")
        try:
            array, shape = self._open_source(mapping.path, mapping.name)
        except UnwrittenError as error:
            raise UnwrittenError(f"lies in a part of {mapping.path} that {error}") from None
        source = mapping.source or _select_all(shape)
        partners = self._matching_axes(mapping, source, shape)
        wanted = [range(1) if axis is None else ordinals[axis] for axis in partners]

        def in_target(in_source: Sequence[int]) -> tuple[int, ...]:
            found = dict(zip(partners, map(Blocks.count_before, source, in_source), strict=True))
            return tuple(max(found.get(axis, 0), each[0]) for axis, each in enumerate(ordinals))

        last = [axis.position(each[-1]) for axis, each in zip(source, wanted, strict=True)]
        if any(at >= n for at, n in zip(last, shape, strict=True)):
            past = in_target([n if at >= n else 0 for at, n in zip(last, shape, strict=True)])
            raise UnwrittenError(f"lies past the end of {mapping.path}", past)
        out = out.reshape([len(axis) for axis in (*wanted, *members)])
        for parts in itertools.product(*map(_in_source, wanted, source)):
            place = tuple(as_slice(in_wanted) for in_wanted, _ in parts)
            try:
                array.read((*(positions for _, positions in parts), *members), out[place or ...])
            except UnwrittenError as error:
                cause = f"lies in a part of {mapping.path} that {error}"
                at = in_target(error.corner) if error.corner else error.corner
                raise UnwrittenError(cause, at) from None

    def _matching_axes(
        self, mapping: Mapping, source: tuple[Blocks, ...], shape: tuple[int, ...]
    ) -> list[int | None]:
        """Return the target's axis for each of the source's; None for those of length 1."""
        long_axes = [at for at, axis in enumerate(mapping.target) if axis.is_long]
        sides = [
            [None if axis.is_unlimited else axis.length for axis in side if axis.is_long]
            for side in (source, mapping.target)
        ]
        if len(source) == len(shape) and sides[0] == sides[1]:
            return [long_axes.pop(0) if axis.is_long else None for axis in source]
        if prod(shape) < prod(axis.length for axis in mapping.target):
            raise UnwrittenError(f"lies in {mapping.path}, which holds too little")
        raise _unsupported_error(self._label, f"reshapes its source {mapping.path}")


def convert_source(
    array: StoredArray, source: Variable, virtual: Variable, outer: Packing, keeps_type: bool
) -> StoredArray:
    """Return a source's values as the virtual dataset's, with NaN where it marks them missing.

    `outer` is the virtual dataset's packing, which is applied afterwards. Unless `keeps_type`, the
    values are narrowed to the virtual dataset's type, as HDF5 does it.
    """
    own, dtype, wanted = Packing.of(source), source.numeric_type(), virtual.numeric_type()
    label = virtual.label
    if dtype.kind == "c" and wanted.kind != "c":
        raise SdmdError(f"{label} is real, but its source {source.path} is complex; make it again")
    scaling = Packing() if own.scaling == outer.scaling else own.scaling
    is_scaled = scaling != Packing()
    if is_scaled and (outer.scaling != Packing() or outer.has_range):
        raise SdmdError(
            f"{label} and its source {source.path} differ in scale_factor, add_offset or the like; "
            "delete these attributes and any valid range from the virtual dataset, so that those "
            "of each source apply"
        )
    marks = replace(own, scale=outer.scale, offset=outer.offset)
    marks = marks.also_missing(outer.fill_values, dtype)
    narrows = not (keeps_type or is_scaled or np.can_cast(dtype, wanted))
    same_range = not own.has_range or (own.low, own.high) == (outer.low, outer.high)
    if not (narrows or is_scaled) and same_range and {*marks.fill_values} <= {*outer.fill_values}:
        return array

    def convert(stored: Array) -> Array:
        values = marks.masked(stored)
        scaling.unpack(values)
        if narrows and wanted.kind in "iu":
            return np.asarray(np.trunc(values).clip(np.iinfo(wanted).min, np.iinfo(wanted).max))
        with np.errstate(over="ignore"):
            return values.astype(wanted) if narrows else values

    fits = wanted.kind in "fc" and not (is_scaled or keeps_type)
    given = wanted if fits else working_dtype(wanted)
    return ConvertedArray(array, source.shape, source.chunks(), given, convert)


def _in_target(positions: range, axis: Blocks) -> Iterator[tuple[range, range]]:
    """Yield where in `positions` the selected ones stand, and their ordinals."""
    low, high = axis.count_before(positions[0]), axis.count_before(positions[-1])
    for ordinals, selected in axis.as_ranges(low, high):
        here, there = _overlap(positions, selected)
        if here:
            yield here, ordinals[as_slice(there)]


def _in_source(wanted: range, axis: Blocks) -> Iterator[tuple[range, range]]:
    """Yield parts of the wanted ordinals, by where they stand among them, and their positions."""
    for ordinals, selected in axis.as_ranges(wanted[0], wanted[-1]):
        here, there = _overlap(wanted, ordinals)
        if here:
            yield here, selected[as_slice(there)]


def _overlap(first: range, second: range) -> tuple[range, range]:
    """Return the indices, in each of two ranges, of the positions that they have in common."""
    start = max(-(-(second[0] - first[0]) // first.step), 0)
    for at in range(start, min(start + second.step, len(first))):
        if first[at] in second:
            step = int(np.lcm(first.step, second.step))
            count = (min(first[-1], second[-1]) - first[at]) // step + 1
            hop, other, other_hop = step // first.step, second.index(first[at]), step // second.step
            in_first = range(at, at + hop * count, hop)
            return in_first, range(other, other + other_hop * count, other_hop)
    return range(0), range(0)
