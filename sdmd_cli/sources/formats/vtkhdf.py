"""VTKHDF: HDF5 in which the steps of each field lie end to end, with their offsets beside them."""

import fnmatch
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.conventions import TIME_NAMES, VTK_TIME_NAMES
from sdmd_cli.sources.formats.boxes import StoredArray, UnwrittenError
from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader
from sdmd_cli.sources.formats.limits import require_steps
from sdmd_cli.sources.formats.open_files import read_whole
from sdmd_cli.sources.formats.reader import ArrayRef, StoredField
from sdmd_cli.sources.formats.tree import DAMAGE, Group, ReadContext, Variable
from sdmd_cli.sources.formats.vtk.kinds import EXODUS_WORD_SIZE
from sdmd_cli.sources.formats.vtk.layout import CENTERS, GHOSTS, choose_arrays
from sdmd_cli.sources.formats.vtk.reader import VtkReader
from sdmd_cli.sources.selection import Box
from sdmd_cli.sources.times import Times, stored_times
from sdmd_cli.space.geometry import VtkMesh

ROOT = "/VTKHDF"
TYPES = ("UnstructuredGrid", "PolyData", "ImageData")
_VERSION = 2  # the newest major version whose layout is known
_POLYDATA_CELLS = ("Vertices", "Lines", "Polygons", "Strips")


class Hdf5OrVtkReader(Hdf5Reader):
    """Any HDF5 file. Only an open one shows that it is VTKHDF, or Exodus in NetCDF-4."""

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField] | None:
        try:
            return self._vtk_fields(wanted, alone)
        except (*DAMAGE, UnwrittenError) as error:
            raise read_error(self.path, error) from None

    def _vtk_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField] | None:
        """Return the chosen fields if the file is VTKHDF or Exodus, else None."""
        if EXODUS_WORD_SIZE in self.root.attributes and not self._has_datasets(wanted):
            return VtkReader(self.path, "exodus").declared_fields(wanted, alone)
        group = self.root.get(ROOT) if ROOT in self.root else None
        # What lies outside the group is not VTK's.
        is_outside = [ROOT[1:] not in name and name in self.root for name in wanted]
        if not isinstance(group, Group) or (wanted and all(is_outside)):
            return None
        if not alone:
            _refuse_a_part(self.path)
        return _VtkGroup(self, group).choose_fields(wanted)

    def _has_datasets(self, wanted: tuple[str, ...]) -> bool:
        """Return whether --dataset names only datasets at the file's root."""
        names = self.root.members()
        return bool(wanted) and all(fnmatch.filter(names, each.lstrip("/")) for each in wanted)


class _StepsReader(Hdf5Reader):
    """A reader that gives the arrays of a transient VTKHDF file a time axis."""

    def resolve(self, ref: ArrayRef) -> Variable:
        group = self.root.get(ROOT)
        assert isinstance(group, Group)
        return _VtkGroup(self, group).steps_of(ref.name.removeprefix(f"{ROOT}/"))


def _refuse_a_part(path: str) -> None:
    """Raise if the file is one rank's part of space: VTK names it after the file that has all."""
    if part := re.fullmatch(r"(.*)_part\d+(\.\w+)", path):
        if Path(whole := part[1] + part[2]).is_file():
            raise SdmdError(
                f"{path} is a part of space, not of time; give {quoted(whole)}, which has all"
            )


class _VtkGroup:
    """A file's /VTKHDF group: its fields, and where the steps of each lie."""

    def __init__(self, reader: Hdf5Reader, group: Group) -> None:
        self._reader, self._group, self._path = reader, group, reader.path
        # The first version had no Type.
        older = "ImageData" if "WholeExtent" in group.attributes else "UnstructuredGrid"
        self._type, version = group.text("Type") or older, group.numbers("Version")
        if self._type not in TYPES:
            raise SdmdError(
                f"{self._path} is VTKHDF of the type {self._type}, which sdmd does not read; save "
                f"it as one of {', '.join(TYPES)} (in ParaView, after Merge Blocks or resampling)"
            )
        if version is not None and version[0] > _VERSION:
            raise SdmdError(
                f"{self._path} is VTKHDF of version {version[0]}, which sdmd does not read; "
                f"save it in version {_VERSION}"
            )

    def choose_fields(self, wanted: tuple[str, ...]) -> list[StoredField]:
        """Return the fields that --dataset names. The mesh's Points may be one."""
        arrays = [
            f"{kind}/{name}"
            for kind in CENTERS.values()
            if isinstance(group := self._group.get(kind), Group)
            for name in group.members()
            if name != GHOSTS
        ]
        wanted = tuple(text.lstrip("/").removeprefix(f"{ROOT[1:]}/") for text in wanted)
        unlisted = ("Points",) if "Points" in wanted and "Points" in self._group else ()
        chosen = choose_arrays(self._path, arrays, wanted, unlisted)
        return [self._stored_field(name, path) for name, path in chosen.items()]

    def steps_of(self, path: str) -> "_StepsVariable":
        """Return the array at `path` with its steps along a first axis, checking their offsets."""
        stored, count = self._reader.variable(f"{ROOT}/{path}"), self._count_steps()
        require_steps(f"{self._path}:{ROOT}/Steps", count)
        on_cells = path.startswith("CellData/")
        own = "PointOffsets" if path == "Points" else path.replace("/", "Offsets/", 1)
        offsets = self._read_step_table(own, count)
        if self._type == "ImageData":
            self._require_image_shape(stored, on_cells)
            size, shape = 1, stored.shape[1:]
        else:
            size = self._places_per_step(on_cells, count)
            shape = (size, *stored.shape[1:])
        length = stored.shape[0] if stored.shape else 0
        is_stated = offsets is not None
        if offsets is None and self._type == "ImageData":
            offsets = np.arange(count) if length > 1 else np.zeros(count, int)
        elif offsets is None:
            offsets = self._read_step_table("CellOffsets" if on_cells else "PointOffsets", count)
        if offsets is None or (not is_stated and count and offsets.max() + size != length):
            raise self._invalid_error(f"nothing says where the steps of {path} begin: Steps/{own}")
        if count and (offsets.min() < 0 or offsets.max() + size > length):
            raise self._invalid_error(f"Steps/{own} points outside the {length} rows of {path}")
        gaps = np.diff(np.unique(offsets))
        is_guessed = self._type != "ImageData" and "Steps/NumberOfParts" not in self._group
        if len(gaps) and (gaps.min() < size or (is_guessed and gaps.min() != size)):
            raise self._invalid_error(
                f"Steps/{own} advances by {gaps.min()}, but the mesh has {size}"
            )
        return _StepsVariable(stored, offsets, shape, has_axis=self._type == "ImageData")

    def _stored_field(self, name: str, path: str) -> StoredField:
        stored = self._reader.variable(f"{ROOT}/{path}")
        ref = self._reader.ref(f"{ROOT}/{path}", stored)
        if "Steps" in self._group:
            steps = self.steps_of(path)
            ref = replace(ref, reader=_StepsReader, stored_shape=steps.shape, time_axis=0)
            ref = replace(ref, times=self._read_times("Steps/Values", steps.shape[0]))
        else:
            ref = replace(ref, is_snapshot=True, times=self._single_time())
        center = "Cell" if path.startswith("CellData/") else "Node"
        n_axes = 3 if self._type == "ImageData" else 1
        mesh = VtkMesh("vtkhdf", str(Path(self._path).absolute()), center, n_axes)
        return StoredField(name, [ref], mesh, sorted(stored.files() - {self._path}))

    def _count_steps(self) -> int:
        steps, values = self._group.get("Steps"), self._group.get("Steps/Values")
        if steps is not None and (stated := steps.numbers("NSteps")) is not None:
            return max(int(stated[0]), 0)
        if not isinstance(values, Variable):
            raise self._invalid_error("Steps has neither NSteps nor Values")
        return values.size

    def _read_times(self, name: str, count: int) -> Times | None:
        if not isinstance(values := self._group.get(name), Variable):
            return None
        if values.size < count or not values.is_real:
            raise self._invalid_error(f"{name} has no time for each of the {count} steps")
        require_steps(f"{self._path}:{values.name}", values.size)
        return stored_times(read_whole(values), f"{ROOT}/{name}", values.dtype).part(0, count)

    def _single_time(self) -> Times | None:
        """Return a lone step's time: VTK's field data TimeValue, or else a script's attribute."""
        data = self._group.get("FieldData")
        for name in data.members() if isinstance(data, Group) else ():
            if name.lower() in VTK_TIME_NAMES:
                value = self._group.get(f"FieldData/{name}")
                if isinstance(value, Variable) and value.is_real and value.size == 1:
                    return self._read_times(f"FieldData/{name}", 1)
        for node in self._group, self._reader.root:
            for key in node.attributes:
                if key.lower() in TIME_NAMES and (time := node.numbers(key)) is not None:
                    return stored_times(time[:1], f"the attribute {key}")
        return None

    def _read_integers(self, name: str) -> Array | None:
        found = self._group.get(name)
        if not isinstance(found, Variable) or not found.is_real or not found.shape:
            return None
        require_steps(f"{self._path}:{found.name}", found.size)
        return found.values().astype(np.int64)

    def _read_step_table(self, name: str, count: int) -> Array | None:
        """Return Steps/`name` for each step. PolyData's column for each kind of cell is summed."""
        if (values := self._read_integers(f"Steps/{name}")) is None:
            return None
        if len(values) < count:
            raise self._invalid_error(f"Steps/{name} has {len(values)} entries for {count} steps")
        return np.asarray(values[:count].sum(axis=tuple(range(1, values.ndim))))

    def _places_per_step(self, on_cells: bool, count: int) -> int:
        """Return the points or cells of a step, over all its parts. Raise if steps differ."""
        names = ["NumberOfCells" if on_cells else "NumberOfPoints"]
        if on_cells and self._type == "PolyData":
            names = [f"{kind}/NumberOfCells" for kind in _POLYDATA_CELLS]
        tables = [each.ravel() for each in map(self._read_integers, names) if each is not None]
        if len(set(map(len, tables))) != 1:
            raise self._invalid_error(f"{' or '.join(names)} is missing or incomplete")
        sizes = np.stack(tables, axis=1)
        firsts = self._read_step_table("PartOffsets", count)
        parts = self._read_step_table("NumberOfParts", count)
        if parts is None:
            is_static = len(sizes) % max(count, 1) if firsts is None else not firsts.any()
            parts = np.full(count, len(sizes) if is_static else len(sizes) // max(count, 1))
        if firsts is None:
            firsts = np.cumsum(parts) - parts if parts.sum() == len(sizes) else np.zeros_like(parts)
        if ((firsts < 0) | (parts < 1) | (firsts + parts > len(sizes))).any():
            raise self._invalid_error(f"the parts of its steps lie outside {names[0]}")
        # Steps that share their parts are compared once.
        distinct = np.unique(firsts * (len(sizes) + 1) + parts, return_index=True)[1]
        steps = {at: sizes[firsts[at] : firsts[at] + parts[at]] for at in sorted(distinct.tolist())}
        for at, step in steps.items():
            if not np.array_equal(step, steps[0]):
                raise SdmdError(
                    f"{self._path}: the mesh changes at step {at}, from parts of "
                    f"{steps[0].sum(axis=1).tolist()} to {step.sum(axis=1).tolist()} "
                    f"{'cells' if on_cells else 'points'}, but DMD needs the same ones in every "
                    "snapshot; resample the steps onto one mesh"
                )
        return int(steps[0].sum()) if steps else 0

    def _require_image_shape(self, stored: Variable, on_cells: bool) -> None:
        """Raise unless the array is (step, z, y, x) of the extent, and perhaps components."""
        if (extent := self._group.numbers("WholeExtent")) is None or len(extent) != 6:
            raise self._invalid_error("it has no WholeExtent")
        lengths = (extent[1::2] - extent[::2] + (not on_cells))[::-1]
        space, shape = [int(n) for n in lengths if n > 1], [n for n in stored.shape[1:] if n > 1]
        if space not in (shape, shape[:-1]) and [prod(space)] not in (shape, shape[:-1]):
            raise self._invalid_error(
                f"{stored.name} has shape {stored.shape}, not that of steps of {tuple(space)}"
            )

    def _invalid_error(self, cause: str) -> SdmdError:
        return SdmdError(f"{self._path} is not valid VTKHDF ({cause}); write it again")


class _StepsVariable(Variable):
    """A stored array, seen with its steps along a first axis."""

    def __init__(
        self, stored: Variable, offsets: Array, shape: tuple[int, ...], has_axis: bool
    ) -> None:
        """Wrap `stored`. With `has_axis` an offset is a step's only row; else its first."""
        shape = (len(offsets), *shape)
        super().__init__(stored.path, stored.name, shape, stored.dtype, stored.attributes)
        self._stored, self._offsets, self._has_axis = stored, offsets, has_axis

    def open(self, context: ReadContext) -> StoredArray:
        return _StepsArray(self._stored.open(context), self._offsets, self._has_axis)

    def member_types(self) -> Collection[np.dtype[Any]]:
        return self._stored.member_types()

    def default_fills(self) -> Sequence[Any]:
        return self._stored.default_fills()

    def chunks(self) -> tuple[int, ...] | None:
        chunks = self._stored.chunks()
        return chunks if self._has_axis or not chunks else (1, *chunks)

    def require_codecs(self) -> None:
        self._stored.require_codecs()

    def files(self) -> set[str]:
        return self._stored.files()


@dataclass(frozen=True)
class _StepsArray:
    """An open `_StepsVariable`."""

    stored: StoredArray
    offsets: Array
    has_axis: bool

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored.dtype

    def read(self, box: Box, out: Array) -> None:
        steps, *space = box
        firsts = self.offsets[list(steps)]
        if self.has_axis and np.array_equal(firsts, steps):
            self.stored.read(box, out)
            return
        for at, first in enumerate(firsts.tolist()):
            try:
                if self.has_axis:
                    self.stored.read((range(first, first + 1), *space), out[at : at + 1])
                else:
                    rows = range(first + space[0][0], first + space[0][-1] + 1, space[0].step)
                    self.stored.read((rows, *space[1:]), out[at])
            except UnwrittenError as error:
                raise UnwrittenError(str(error), (steps[at], *(0 for _ in space))) from None
