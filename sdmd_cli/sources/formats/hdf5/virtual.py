"""Virtual datasets, read source by source.

The library reads a missing source, one past the open-file limit and an unmapped region as fill
values, with no error; and it locks the sources.
"""

import os
from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import StoredArray, UnwrittenError
from sdmd_cli.sources.formats.hdf5.file import Dataset
from sdmd_cli.sources.selection import Box, as_slice

OpenSource = Callable[[str, str], tuple[StoredArray, tuple[int, ...]]]


class Mapping(NamedTuple):
    """The source dataset behind one box of a virtual dataset."""

    path: str
    name: str
    target: Box
    source: Box | None  # None for the whole of the source


def mappings_of(dataset: Dataset) -> list[Mapping]:
    here = dataset.file.filename
    label = f"{here}:{dataset.name}"
    mappings = []
    for target, file_name, name, source in dataset.virtual_sources():
        if target.get_select_type() == h5py.h5s.SEL_NONE:
            continue
        if "%b" in file_name + name:
            raise _unsupported(label)
        whole = tuple(map(range, dataset.shape))
        path = here if file_name == "." else _find_source(file_name.replace("%%", "%"), here)
        mappings.append(Mapping(path, name, _box(target, label) or whole, _box(source, label)))
    return mappings


def _find_source(file_name: str, virtual_file: str) -> str:
    """Where HDF5 would look: the path itself, HDF5_VDS_PREFIX, then beside the virtual file."""
    name, beside = Path(file_name), Path(virtual_file).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(beside))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), beside, Path()]
    tail = name.name if name.is_absolute() else name
    candidates = [name] * name.is_absolute() + [folder / tail for folder in folders]
    candidates.append(Path(virtual_file).resolve().parent / tail)
    return str(next((path for path in candidates if path.is_file()), beside / name))


def _box(space: Any, label: str) -> Box | None:
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return None
    if not space.is_regular_hyperslab():
        raise _unsupported(label)
    box = []
    for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True):
        if h5py.h5s.UNLIMITED in (count, block) or (count > 1 and block not in (1, stride)):
            raise _unsupported(label)
        step = stride if block == 1 and count > 1 else 1
        box.append(range(start, start + step * count * block, step))
    return tuple(box)


def _unsupported(label: str) -> SdmdError:
    return SdmdError(
        f"{label} is a virtual dataset whose mapping is unlimited, irregular or reshapes its "
        "sources, so missing parts could not be told from data; give the source files instead"
    )


class VirtualArray:
    """A virtual dataset, read only where a source covers it."""

    def __init__(self, dataset: Dataset, dtype: np.dtype[Any], open_source: OpenSource) -> None:
        self.dtype = dtype
        self._label = f"{dataset.file.filename}:{dataset.name}"
        self._open_source = open_source
        self._mappings = mappings_of(dataset)
        bounds = [[(axis[0], axis[-1]) for axis in each.target] for each in self._mappings]
        self._bounds = np.array(bounds, np.int64).reshape(len(bounds), dataset.ndim, 2)

    def read(self, box: Box, out: Array) -> None:
        low, high = np.array([(axis[0], axis[-1]) for axis in box]).T
        near = ((self._bounds[..., 0] <= high) & (self._bounds[..., 1] >= low)).all(axis=1)
        covered = np.zeros(out.shape, bool)
        for number in np.flatnonzero(near):
            mapping = self._mappings[number]
            overlaps = list(map(_overlap, box, mapping.target))
            if all(in_box for in_box, _ in overlaps):
                place = tuple(as_slice(in_box) for in_box, _ in overlaps)
                try:
                    self._read_source(mapping, [in_target for _, in_target in overlaps], out[place])
                except UnwrittenError as error:
                    error.corner = tuple(axis[s][0] for axis, s in zip(box, place, strict=True))
                    raise
                covered[place] = True
        if not covered.all():
            first = np.unravel_index(covered.argmin(), covered.shape)
            corner = tuple(axis[i] for axis, i in zip(box, first, strict=True))
            raise UnwrittenError("is mapped to no source file", corner)

    def _read_source(self, mapping: Mapping, parts: list[range], out: Array) -> None:
        if not Path(mapping.path).is_file():
            raise UnwrittenError(f"lies in {mapping.path}, which is missing")
        array, shape = self._open_source(mapping.path, mapping.name)
        source = mapping.source or tuple(map(range, shape))
        if len(source) != len(shape) or prod(map(len, source)) < prod(map(len, mapping.target)):
            raise UnwrittenError(f"lies in {mapping.path}, which holds too little")
        # The two sides may differ in their axes of length 1.
        long_parts = [p for p, axis in zip(parts, mapping.target, strict=True) if len(axis) > 1]
        if [len(a) for a in source if len(a) > 1] != [len(a) for a in mapping.target if len(a) > 1]:
            raise _unsupported(self._label)
        box = tuple(axis[as_slice(long_parts.pop(0))] if len(axis) > 1 else axis for axis in source)
        if any(axis[-1] >= length for axis, length in zip(box, shape, strict=True)):
            raise UnwrittenError(f"lies past the end of {mapping.path}")
        try:
            array.read(box, out.reshape([len(axis) for axis in box]))
        except UnwrittenError as error:
            raise UnwrittenError(f"lies in a part of {mapping.path} that {error}") from None


def _overlap(first: range, second: range) -> tuple[range, range]:
    """Where the positions common to two ranges stand in each."""
    start = max(-(-(second[0] - first[0]) // first.step), 0)
    for at in range(start, min(start + second.step, len(first))):
        if first[at] in second:
            step = int(np.lcm(first.step, second.step))
            count = (min(first[-1], second[-1]) - first[at]) // step + 1
            hop, other, other_hop = step // first.step, second.index(first[at]), step // second.step
            return range(at, at + hop * count, hop), range(
                other, other + other_hop * count, other_hop
            )
    return range(0), range(0)
