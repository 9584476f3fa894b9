"""The reader of HDF5 files, and their groups."""

import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import ignoring_file_faults
from sdmd_cli.sources.formats.boxes import LoadedArray, StoredArray
from sdmd_cli.sources.formats.hdf5.file import Attributes, name_of, open_hdf5
from sdmd_cli.sources.formats.hdf5.variable import Hdf5Variable
from sdmd_cli.sources.formats.limits import Budget
from sdmd_cli.sources.formats.reader import HEAD_BYTES, Reader
from sdmd_cli.sources.formats.tree import DAMAGE, Group, Node, ReadContext, Variable
from sdmd_cli.stopping import STOP

MAGIC = b"\x89HDF\r\n\x1a\n"
# After a user block, as in MATLAB's files, the signature is at 512, 1024, 2048, …
MAGIC_OFFSETS = (0, *(512 << power for power in range(16)))

_Place = tuple[Any, Any]  # a group's file, and its address there
_Member = tuple[str, _Place | None]  # a name, with a place if it is a group's


class Hdf5Reader(Reader):
    """An HDF5 file. Nothing in it is read before it is asked for."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._file = open_hdf5(path)
        self.root = _Hdf5Group(self._file)

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        if any(head.startswith(MAGIC, offset) for offset in MAGIC_OFFSETS):
            return True
        if len(head) < HEAD_BYTES:
            return False
        with Path(path).open("rb", buffering=0) as file:
            return any(os.pread(file.fileno(), len(MAGIC), at) == MAGIC for at in MAGIC_OFFSETS)

    def beside(self, variable: Variable, name: str) -> Node | None:
        """Look up a name in the variable's group: behind an external link, in the linked file."""
        if not isinstance(variable, Hdf5Variable):
            return super().beside(variable, name)
        return _as_node(_look_up(variable.dataset.parent, name))

    def link_target(self, name: str) -> str:
        return getattr(self._file.get(name, getlink=True), "filename", super().link_target(name))

    def close(self) -> None:
        self._file.close()


class _Hdf5Group(Group):
    def __init__(self, group: h5py.Group) -> None:
        super().__init__({}, Attributes(group))
        self._group = group

    def members(self) -> list[str]:
        return [key for key in self._group if isinstance(key, str)]  # bytes are not UTF-8

    def get(self, name: str) -> Node | None:
        """Return what is at a path, which HDF5 follows itself. It may end in a table's column."""
        if name == "/" and isinstance(self._group, h5py.File):
            return self
        if (node := _as_node(_look_up(self._group, name))) is not None:
            return node
        folder, _, column = name.rpartition("/")
        table = _look_up(self._group, folder) if folder else None
        is_dataset = isinstance(table, h5py.Dataset)
        return Hdf5Variable(table, Hdf5Reader).member(column) if is_dataset else None

    def __contains__(self, name: str) -> bool:
        """Tell whether the name is there, even as a broken link."""
        return name in self._group or self.get(name) is not None

    def variable_names(self) -> Iterator[str]:
        return _Listing(self._group.file.filename).names(self._group)


def _look_up(group: h5py.Group, name: str) -> Any:
    """Return h5py's object at a path; None if absent, or if a link leads back to itself."""
    _keep_cache_small(group)
    try:
        with ignoring_file_faults(KeyError, UnicodeEncodeError):  # such names are not listed
            return group[name]
    except RuntimeError as error:
        if "too many links" not in str(error):
            raise
    return None


def _keep_cache_small(group: h5py.Group) -> None:
    """Stop HDF5 from enlarging its cache of metadata for objects that are visited in passing.

    After many misses it would grow to 32 MiB on disk, and some 400 MB in memory. A fixed size will
    not do: every look-up is slow unless the cache can still grow to hold a large group's names.
    """
    h5py.h5i.get_file_id(group.id).reset_mdc_hit_rate_stats()


def _as_node(stored: Any) -> Node | None:
    """Wrap h5py's dataset or group as a variable or group; None for anything else."""
    if isinstance(stored, h5py.Dataset):
        return Hdf5Variable(stored, Hdf5Reader)
    if isinstance(stored, h5py.Group):
        return _ConstantVariable(stored) if _is_constant(stored) else _Hdf5Group(stored)
    return None


class _Listing:
    """One walk through a file's groups. A group with several links is listed under each."""

    def __init__(self, path: str) -> None:
        self._budget, self._real_path = Budget(path), functools.cache(os.path.realpath)
        self._seen: set[_Place] = set()
        self._shared: dict[_Place, list[_Member]] = {}

    def names(self, root: h5py.Group) -> Iterator[str]:
        """Yield every dataset's path. A broken link is listed, to fail if it is wanted."""
        return self._names_below(lambda: root, "", (self._identify_group(root),))

    def _names_below(
        self, opener: Callable[[], h5py.Group], path: str, places: tuple[_Place, ...]
    ) -> Iterator[str]:
        """Yield the datasets' paths below a group. One that is met often is not opened again."""
        place, group = places[-1], functools.cache(opener)
        members = self._shared.get(place)
        if members is None:
            members = list(self._list_members(group()))
        if place in self._seen:
            self._shared[place] = members
        self._seen.add(place)
        self._budget.visit(place, len(members), len(places))
        for key, inner in members:
            if inner is None:
                yield f"{path}/{key}"
            elif inner not in places:
                opener = functools.partial(lambda key: group()[key], key)
                yield from self._names_below(opener, f"{path}/{key}", (*places, inner))

    def _list_members(self, group: h5py.Group) -> Iterator[_Member]:
        """Yield the name of each dataset and group in a group, and a group's place too."""
        _keep_cache_small(group)
        for key in group:
            # MATLAB keeps the contents of cells in #refs#, under names that tell nothing.
            if not isinstance(key, str) or key == "#refs#":
                continue
            STOP.raise_if_overdue()
            _keep_cache_small(group)
            kind = None
            with ignoring_file_faults(*DAMAGE):
                kind = group.get(key, getclass=True)
            if kind is h5py.Group and not _is_constant(member := group[key]):
                yield key, self._identify_group(member)
            elif kind is not h5py.Datatype:
                yield key, None

    def _identify_group(self, group: h5py.Group) -> _Place:
        """Return a group's real file and address. HDF5 numbers a linked file anew each time."""
        return self._real_path(h5py.h5f.get_name(group.id)), h5py.h5g.get_objinfo(group.id).objno


def _is_constant(group: h5py.Group) -> bool:
    """Tell whether a group is openPMD's constant component: only a value and a shape."""
    if "value" not in group.attrs or len(group):
        return False
    node = Node(Attributes(group))
    value, shape = np.asarray(node.attributes["value"]), node.numbers("shape")
    is_shape = shape is not None and shape.dtype.kind in "iu" and bool((shape >= 0).all())
    return is_shape and value.size == 1 and value.dtype.kind in "biufc"


class _ConstantVariable(Variable):
    """An openPMD component that has one value at every point."""

    def __init__(self, group: h5py.Group) -> None:
        attributes = Attributes(group)
        self._value = np.asarray(attributes["value"]).reshape(())
        shape = tuple(np.ravel(attributes["shape"]).tolist())
        path = os.fsdecode(h5py.h5f.get_name(group.id))
        super().__init__(path, name_of(group), shape, self._value.dtype, attributes)

    def open(self, context: ReadContext) -> StoredArray:
        return LoadedArray(self.values(), self._value.dtype)

    def values(self) -> Array:
        return np.broadcast_to(self._value, self.shape)
