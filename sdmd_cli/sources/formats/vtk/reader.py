"""The reader of all that VTK reads: from the worker's file inventory to fields and their values."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.formats.packing import NETCDF_DEFAULT_FILLS
from sdmd_cli.sources.formats.reader import ArrayRef, Reader, StoredField, head_of
from sdmd_cli.sources.formats.tree import ReadContext, Variable
from sdmd_cli.sources.formats.vtk import kinds, worker
from sdmd_cli.sources.formats.vtk.layout import FileInventory, Layout, Step
from sdmd_cli.sources.selection import Box, as_numpy_index
from sdmd_cli.space.geometry import Geometry, RectilinearGrid, VtkMesh


@dataclass(frozen=True, slots=True, kw_only=True)
class _Ref(ArrayRef):
    kind: str
    layouts: tuple[Layout, ...]  # of all chosen fields, as the archive's first file has them
    place: int  # among those
    step_times: tuple[float, ...] = ()  # of a series, whatever --times makes of `times`


class VtkReader(Reader):
    """A file of one step, or the file or directory of a series. It holds nothing open."""

    def __init__(self, path: str, kind: str | None = None) -> None:
        super().__init__(path)
        self._kind = kind

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return kinds.kind_of(path, head) is not None

    without_parts = staticmethod(kinds.without_parts)

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField]:
        inventory = self._scan(wanted, is_first=True, is_timed=False)
        return self._stored_fields(inventory, tuple(inventory.layouts))

    def later_fields(self, wanted: tuple[str, ...], first: list[StoredField]) -> list[StoredField]:
        """Return a later file's fields. A single step is checked only when it is read."""
        if not isinstance(ref := first[0].refs[0], _Ref):
            return self.declared_fields(wanted, alone=False)
        inventory = self._scan(wanted, is_first=False, is_timed=ref.times is not None)
        return self._stored_fields(inventory, ref.layouts)

    def resolve(self, ref: ArrayRef) -> Variable:
        assert isinstance(ref, _Ref)
        return _VtkVariable(ref)

    def _scan(self, wanted: tuple[str, ...], is_first: bool, is_timed: bool) -> FileInventory:
        """Have the worker list this input's times, fields and files, as `requests.scan` says."""
        if (kind := self._kind or kinds.kind_of(self.path, head_of(self.path))) is None:
            raise SdmdError(f"{self.path} changed while it was read; let its writer finish")
        if Path(self.path).is_dir():
            # Both name one case, and a directory's own time changes with every log in it.
            self.path = str(min(Path(self.path).glob("*.foam"), default=self.path))
        arguments = kind, self.path, wanted, is_first, is_timed
        return cast(FileInventory, worker.call(self.path, "scan", *arguments))

    def _stored_fields(
        self, inventory: FileInventory, layouts: tuple[Layout, ...]
    ) -> list[StoredField]:
        found = []
        for place, layout in enumerate(layouts):
            ref = _Ref(
                VtkReader,
                self.path,
                layout.name,
                layout.shape,
                layout.dtype,
                is_snapshot=True,
                times=inventory.times,
                kind=inventory.kind,
                layouts=layouts,
                place=place,
            )
            if inventory.kind not in kinds.ONE_STEP:
                times = tuple(inventory.times.values.tolist()) if inventory.times else ()
                ref = replace(ref, reader=_SeriesReader, step_times=times, is_snapshot=False)
                ref = replace(ref, stored_shape=(len(times), *layout.shape), time_axis=0)
            # Only the first file's geometry is used, and files are many.
            is_first = bool(inventory.layouts)
            found.append(StoredField(layout.name, [ref], _geometry_of(ref) if is_first else None))
        found[0].other_files, found[0].notes = inventory.files, inventory.notes
        return found


class _SeriesReader(VtkReader):
    can_be_followed = False


def _geometry_of(ref: _Ref) -> Geometry:
    """Return where the field's mesh is stored, with its coordinates if it is rectilinear."""
    layout = ref.layouts[ref.place]
    kind, path, step, _ = layout.step
    path = str(Path(path).parent.resolve() / Path(path).name)
    mesh = VtkMesh(
        kind, path, layout.key.center, len(layout.space), step, layout.blocks, layout.digest
    )
    if not layout.axes:
        return mesh
    time = [] if ref.time_axis is None else [None]
    component = [None] if layout.components > 1 else []
    return RectilinearGrid((*time, *layout.axes, *component), mesh)


class _LastStep:
    """The one step that is in memory, however many fields and files are open."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._step: Step | None = None
        self._values: list[tuple[Layout, Array]] = []

    def values(self, step: Step, layout: Layout, together: tuple[Layout, ...]) -> Array:
        """Return a field's values at a step. If that loads it, load the fields `together` too."""
        with self._lock:
            # By identity: after another scan, the file may be another.
            if step != self._step or not any(each is layout for each, _ in self._values):
                self._step, self._values = step, []
                bare = tuple(replace(each, axes=()) for each in together)
                label = step.path if step.time is None else f"{step.path} at time {step.time:g}"
                arrays = worker.call(label, "read", step, bare)
                self._values = list(zip(together, arrays, strict=True))
            return next(values for each, values in self._values if each is layout)


_last_step = _LastStep()


class _VtkVariable(Variable):
    """A field of a VTK input. It is its own open array, as the worker holds whatever is open."""

    dtype: np.dtype[Any]

    def __init__(self, ref: _Ref) -> None:
        super().__init__(ref.path, ref.name, ref.stored_shape, ref.dtype)
        self._ref, self._layout = ref, ref.layouts[ref.place]

    def open(self, context: ReadContext) -> StoredArray:
        return self

    def held_bytes(self) -> int:
        return self._layout.held_bytes

    def default_fills(self) -> Sequence[Any]:
        fill = NETCDF_DEFAULT_FILLS["f8"]  # of a step that Exodus has begun and not written
        return [self.dtype.type(fill)] if self._ref.kind == "exodus" else []

    def read(self, box: Box, out: Array) -> None:
        ref, layout = self._ref, self._layout
        if ref.is_snapshot:
            values = _last_step.values(Step(ref.kind, ref.path), layout, ref.layouts)
            out[...] = values[as_numpy_index(box)]
            return
        # A series is read field by field, so the others would be loaded in vain.
        for row, number in enumerate(box[0]):
            step = Step(ref.kind, ref.path, number, ref.step_times[number])
            out[row] = _last_step.values(step, layout, (layout,))[as_numpy_index(box[1:])]
