"""What a virtual dataset says of its sources: which part of which dataset goes where."""

import os
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.hdf5.file import Dataset, label_of, open_hdf5

# How many numbers past the last source of a series are tried for one that follows a gap.
LOOK_AHEAD = 64


class Blocks(NamedTuple):
    """The positions selected along one axis: `length` of them, `block` at a time."""

    start: int
    stride: int
    block: int
    length: int
    is_unlimited: bool = False

    @classmethod
    def run(cls, start: int, length: int) -> "Blocks":
        return cls(start, 1, 1, length)

    @property
    def is_long(self) -> bool:
        return self.length > 1 or self.is_unlimited

    def position(self, rank: int) -> int:
        return self.start + rank // self.block * self.stride + rank % self.block

    def pieces(self, low: int, high: int) -> Iterator[tuple[range, range]]:
        """Few pairs of ranks and their positions, with at least the ranks from `low` to `high`."""
        low, stop = max(low, 0) // self.block * self.block, min(high + 1, self.length)
        if stop - low > self.block**2:
            for first in range(low, low + self.block):
                ranks, at = range(first, stop, self.block), self.position(first)
                yield ranks, range(at, at + len(ranks) * self.stride, self.stride)
        else:
            for first in range(low, stop, self.block):
                ranks, at = range(first, min(first + self.block, stop)), self.position(first)
                yield ranks, range(at, at + len(ranks))

    def rank_at(self, position: int) -> int:
        """How many come before a position, if the blocks go on for ever."""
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
    """Lengths come from the dataset's shape, as a selection's own extent can be 0."""
    here, label, shape = dataset.file.filename, label_of(dataset), dataset.shape
    mappings: list[Mapping] = []
    for space, file_name, name, source_space in dataset.virtual_sources():
        if space.get_select_type() == h5py.h5s.SEL_NONE:
            continue
        target = _selection(space, label) or tuple(Blocks.run(0, length) for length in shape)
        target = tuple(
            axis._replace(length=axis.rank_at(length)) if axis.is_unlimited else axis
            for axis, length in zip(target, shape, strict=True)
        )
        grows = any(axis.is_unlimited for axis in target)
        source = _selection(source_space, label)
        if "%b" in (file_name + name).replace("%%", ""):
            mappings += _series(dataset, Mapping(file_name, name, target, source, grows), space)
        else:
            mappings.append(Mapping(*_locate(file_name, name, here), target, source, grows))
    return mappings


def _series(dataset: Dataset, pattern: Mapping, space: Any) -> Iterator[Mapping]:
    """With %b in a name, each block along the unlimited axis has a source of its own."""
    here, target = dataset.file.filename, pattern.target
    axis = [each.is_unlimited for each in target].index(True)
    start, stride, _, block = (numbers[axis] for numbers in space.get_regular_hyperslab())
    starts = range(start, dataset.shape[axis], stride)
    for number, first in enumerate(starts):
        path, name = _locate(pattern.path, pattern.name, here, number)
        part = (*target[:axis], Blocks.run(first, block), *target[axis + 1 :])
        yield Mapping(path, name, part, pattern.source, grows=True)
    # HDF5 ends the dataset at the first source that is missing.
    for number in range(len(starts) + 1, len(starts) + LOOK_AHEAD):
        path, name = _locate(pattern.path, pattern.name, here, number)
        if Path(path).is_file():
            with closing(open_hdf5(path)) as file:
                if name in file:
                    gap = ":".join(_locate(pattern.path, pattern.name, here, len(starts)))
                    raise SdmdError(
                        f"{label_of(dataset)} ends early, as its source {gap} is missing though "
                        f"{path}:{name} follows; restore it, or move the later ones away"
                    )


def _locate(file_name: str, name: str, here: str, number: int = 0) -> tuple[str, str]:
    file_name, name = (
        re.sub("%[%b]", lambda found: "%" if found[0] == "%%" else str(number), text)
        for text in (file_name, name)
    )
    return here if file_name == "." else _find_source(file_name, here), name


def _find_source(file_name: str, virtual_file: str) -> str:
    """Where HDF5 would look: the path itself, HDF5_VDS_PREFIX, then beside the virtual file."""
    name, beside = Path(file_name), Path(virtual_file).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(beside))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), beside, Path()]
    tail = name.name if name.is_absolute() else name
    candidates = [name] * name.is_absolute() + [folder / tail for folder in folders]
    candidates.append(Path(virtual_file).resolve().parent / tail)
    return str(next((path for path in candidates if path.is_file()), beside / name))


def _selection(space: Any, label: str) -> tuple[Blocks, ...] | None:
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return None
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        raise unsupported(label, "selects an irregular set of points")
    axes = []
    for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True):
        is_unlimited = h5py.h5s.UNLIMITED in (count, block)
        step, together = (1, 1) if count == 1 or stride == block else (stride, block)
        axes.append(Blocks(start, step, together, count * block, is_unlimited))
    return tuple(axes)


def unsupported(label: str, cause: str) -> SdmdError:
    return SdmdError(
        f"{label} is a virtual dataset that {cause}, so missing parts could not be told from "
        "data; check that all its sources are complete, and copy its values into an ordinary "
        "dataset, as with h5py's new['u'] = old['u'][...]"
    )
