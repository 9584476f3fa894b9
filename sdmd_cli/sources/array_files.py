"""Arrays in files of their own: masks, weights, control inputs, a state to start from."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.sources.alignment import Alignment, align
from sdmd_cli.sources.formats.boxes import UnwrittenError, read_index
from sdmd_cli.sources.formats.lookup import find_array
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.selection import (
    Box,
    Index,
    as_slice,
    field_boxes,
    narrow,
    resolve_selection,
    shape_of,
)
from sdmd_cli.sources.timing.time_files import names_a_file
from sdmd_cli.space.fields import Field

CELL_SIZES = "volume"
# Of inputs over time: as read, padded, and in the order of the snapshots.
TABLE_COPIES = 3


def means_cell_sizes(weights: str) -> bool:
    return weights == CELL_SIZES and not names_a_file(weights)


def read_point_values(
    option: str, texts: Sequence[str], fields: Sequence[Field], select: str | None, points: range
) -> Array:
    """These points' values from one array for all fields, or from one array a field."""
    if len(texts) not in (1, len(fields)):
        raise UsageError(f"give --{option} once, or once for each of the {len(fields)} fields")
    refs = [_point_array(option, text) for text in texts]
    values = np.empty(len(points))
    flat = (sum(field.size for field in fields),)
    # What fits the snapshot before --select goes through it, which may turn the order.
    fits_stored = len(fields) == 1 and flat in (
        fields[0].stored_shape[:1],
        fields[0].stored_shape[-1:],
    )
    has_own_axes = (select and fits_stored) or (len(fields) == 1 and flat[0] in fields[0].shape)
    if len(refs) == 1 and refs[0] and refs[0].shape == flat and not has_own_axes:
        return _read(refs[0], (points,), accept_zeros=True) if points else values
    refs *= len(fields) // len(refs)
    readers = [
        partial(_read_box, ref, align(option, ref, field, select))
        if ref
        else partial(_take_box, _cell_sizes(field), resolve_selection(select, field.stored_shape))
        for ref, field in zip(refs, fields, strict=True)
    ]
    for number, box, columns in field_boxes(fields, points):
        values[columns] = readers[number](box).ravel()
    return values


def _cell_sizes(field: Field) -> Array:
    from sdmd_cli.sources.formats.vtk.meshes import cell_sizes  # late, as few runs need a mesh

    return cell_sizes(field)


def _point_array(option: str, text: str) -> ArrayRef | None:
    """None for the sizes of the mesh's cells."""
    if option == "weights" and means_cell_sizes(text):
        return None
    ref = find_array(text, [option], is_field=True)
    if ref.dtype.kind == "c":
        raise SdmdError(f"--{option} {ref.label} is complex; give real values")
    return ref


def chunk_size(option: str, text: str) -> int:
    ref = _point_array(option, text)
    return prod(OpenFiles().variable(ref).chunks() or [0]) if ref else 0


def read_table(option: str, text: str, memory: int | None = None) -> Array:
    """Inputs over time, a row a step; a vector is one input."""
    ref = find_array(text, ["control", "inputs", "u"])
    if len(ref.shape) not in (1, 2) or not prod(ref.shape):
        raise SdmdError(
            f"{option} {ref.label} has shape {ref.shape}; give a matrix with a row for each step "
            "and a column for each input"
        )
    if memory and TABLE_COPIES * prod(ref.shape) * working_dtype(ref.dtype).itemsize > memory:
        raise SdmdError(
            f"{option} {ref.label}, of shape {ref.shape}, does not fit in --memory; give only a "
            "row for each step, or more memory"
        )
    rows = _read(ref, tuple(map(range, ref.shape))).reshape(ref.shape[0], -1)
    if len(bad := np.flatnonzero(~np.isfinite(rows).all(axis=1))):
        raise SdmdError(f"{option} {ref.label} has NaN or infinity in row {bad[0]}; fill it in")
    return rows


def read_part(path: str, name: str, index: Index) -> Array:
    """Of a real array whose place is known."""
    ref = find_array(f"{path}:{name}", [])
    ends = [max(axis[0], axis[-1]) if isinstance(axis, range) else axis for axis in index]
    if len(ref.shape) != len(index) or any(np.greater_equal(ends, ref.shape)):
        raise SdmdError(f"{ref.label} has changed its shape since the run")
    return _read(ref, index)


class StateReader:
    """The last `count` snapshots of one array a field, each shaped as before or after --select."""

    def __init__(
        self, texts: Sequence[str], fields: Sequence[Field], reading: ReadOptions, count: int
    ) -> None:
        if len(texts) not in (1, len(fields)):
            raise UsageError(f"give --from once, or once for each of the {len(fields)} fields")
        texts = list(texts) * (len(fields) // len(texts))
        self._fields, self._count, self._step = fields, count, reading.step
        self._refs = [find_array(t, [field.name]) for t, field in zip(texts, fields, strict=True)]
        if len({ref.label for ref in self._refs}) < len(fields):
            names = ", ".join(field.name for field in fields)
            raise SdmdError(f"--from {texts[0]} is one array; give --from for each of {names}")
        self._selections = [
            self._fit(*each, reading.select) for each in zip(self._refs, fields, strict=True)
        ]
        self.dtype = working_dtype(np.result_type(*(ref.dtype for ref in self._refs)))
        first = self._refs[0]
        self.n_snapshots = first.shape[0] if len(first.shape) > len(self._selections[0]) else 1

    def _fit(self, ref: ArrayRef, field: Field, select: str | None) -> Index:
        for shape, text in [(field.stored_shape, select), (field.shape, None)]:
            is_series = bool(ref.shape) and ref.shape[1:] == shape and self._rows(ref).start >= 0
            if is_series or (ref.shape == shape and self._count == 1):
                return resolve_selection(text, shape)
        wanted = field.stored_shape if self._count == 1 else (self._count, *field.stored_shape)
        why = f", as --delays {self._count - 1} needs that many snapshots" * (self._count > 1)
        raise SdmdError(
            f"--from {ref.label} has shape {ref.shape}; give {field.name} in the shape "
            f"{wanted}{why}"
        )

    def _rows(self, ref: ArrayRef) -> range:
        """Just enough snapshots are the state as they are; a longer series is read at --step."""
        length = ref.shape[0]
        step = 1 if length == self._count else self._step
        return range(length - 1 - (self._count - 1) * step, length, step)

    def read(self, points: range) -> Array:
        values = np.empty((self._count, len(points)), self.dtype)
        for number, box, columns in field_boxes(self._fields, points):
            ref, index = self._refs[number], narrow(self._selections[number], box)
            if len(ref.shape) > len(index):
                index = (self._rows(ref), *index)
            values[:, columns] = _read(ref, index).reshape(self._count, -1)
        return values


def _read_box(ref: ArrayRef, alignment: Alignment, box: Box) -> Array:
    wanted = narrow(alignment.selection, box)
    return alignment.spread(_read(ref, alignment.index(wanted), accept_zeros=True), wanted)


def _take_box(values: Array, selection: Index, box: Box) -> Array:
    wanted = narrow(selection, box)
    return np.asarray(values[tuple(as_slice(a) if isinstance(a, range) else a for a in wanted)])


def _read(ref: ArrayRef, index: Index, accept_zeros: bool = False) -> Array:
    """Zeros that a Zarr store left out of a mask or weights only leave points out."""
    values = np.empty(shape_of(index), working_dtype(ref.dtype))
    try:
        array, packing = OpenFiles(accept_zeros=accept_zeros).open(ref)
        read_index(array, index, values)
    except UnwrittenError as error:
        how = ", with zarr's write_empty_chunks" if error.hint else ""
        raise SdmdError(f"part of {ref.label} {error}; write it again{how}") from None
    packing.unpack(values)
    return values
