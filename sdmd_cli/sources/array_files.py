"""Arrays in files of their own: masks, weights, control inputs, a state to start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from sdmd_cli.core.arrays import Array, working_dtype
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.sources.conventions import CONTROL_NAMES
from sdmd_cli.sources.discovery.coordinates import read_axes
from sdmd_cli.sources.formats.boxes import UnwrittenError, read_index
from sdmd_cli.sources.formats.lookup import find_array
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.selection import (
    Box,
    Index,
    as_numpy_index,
    field_boxes,
    narrow,
    resolve_selection,
    shape_of,
)
from sdmd_cli.sources.timing.vectors import names_a_file
from sdmd_cli.space import comparison
from sdmd_cli.space.comparison import NamedAxis
from sdmd_cli.space.fields import Field

CELL_SIZES = "volume"
TABLE_COPIES = 3  # of inputs over time: as read, padded, and in the order of the snapshots

AxisMap = list[int | None]  # for each axis of a mask, the field's axis that it runs along


def means_cell_sizes(weights: str) -> bool:
    """Return whether this value of --weights asks for the sizes of the mesh's cells."""
    return weights == CELL_SIZES and not names_a_file(weights)


def read_point_values(
    option: str, texts: Sequence[str], fields: Sequence[Field], select: str | None, points: range
) -> Array:
    """Read --mask or --weights at these points, from one array for all fields or one for each."""
    refs = [_find_point_array(option, text) for text in _one_for_each_field(option, texts, fields)]
    values = np.empty(len(points))
    flat = (sum(field.size for field in fields),)
    # What fits the snapshot before --select goes through it, which may turn the order.
    stored = fields[0].stored_shape
    fits_stored = select and flat in (stored[:1], stored[-1:])
    has_own_axes = len(fields) == 1 and (fits_stored or flat[0] in fields[0].shape)
    if len(texts) == 1 and refs[0] and refs[0].shape == flat and not has_own_axes:
        return _read_values(refs[0], (points,), accept_zeros=True) if points else values
    arrays = [
        _align(option, ref, field, select) if ref else _selected_cell_sizes(field, select)
        for ref, field in zip(refs, fields, strict=True)
    ]
    for number, box, columns in field_boxes(fields, points):
        array = arrays[number]
        part = array.read(box) if isinstance(array, _AlignedArray) else array[as_numpy_index(box)]
        values[columns] = part.ravel()
    return values


def _one_for_each_field(option: str, texts: Sequence[str], fields: Sequence[Field]) -> list[str]:
    """Return an option's value for each field; it was given once, or once for each."""
    if len(texts) not in (1, len(fields)):
        raise UsageError(f"give --{option} once, or once for each of the {len(fields)} fields")
    return list(texts) if len(texts) > 1 else [texts[0] for _ in fields]


def _selected_cell_sizes(field: Field, select: str | None) -> Array:
    """Return the size of the cell at each of the field's points that --select takes."""
    from sdmd_cli.sources.formats.vtk.meshes import cell_sizes  # late, as few runs need a mesh

    sizes = cell_sizes(field)
    return np.asarray(sizes[as_numpy_index(resolve_selection(select, field.stored_shape))])


def _find_point_array(option: str, text: str) -> ArrayRef | None:
    """Find the array that --mask or --weights names; None for the sizes of the mesh's cells."""
    if option == "weights" and means_cell_sizes(text):
        return None
    ref = find_array(text, [option], is_field=True)
    if ref.dtype.kind == "c":
        raise SdmdError(f"--{option} {ref.label} is complex; give real values")
    return ref


def chunk_size(option: str, text: str) -> int:
    """Return the number of values in a chunk of --mask or --weights; 0 if it has no chunks."""
    ref = _find_point_array(option, text)
    return prod(OpenFiles().variable(ref).chunks() or [0]) if ref else 0


@dataclass(frozen=True)
class _AlignedArray:
    """A mask or weights, and how they lie on a field."""

    ref: ArrayRef
    selection: Index  # of the array's positions, along the field's axes
    axes: AxisMap

    def read(self, box: Box) -> Array:
        """Read the values for a box of the field, repeated along the axes that the array lacks."""
        wanted = narrow(self.selection, box)
        index = tuple(0 if axis is None else wanted[axis] for axis in self.axes)
        values = _read_values(self.ref, index, accept_zeros=True)
        kept = [a for a in self.axes if a is not None and isinstance(wanted[a], range)]
        shape = [len(p) if a in kept else 1 for a, p in enumerate(wanted) if isinstance(p, range)]
        return np.broadcast_to(values.transpose(np.argsort(kept)).reshape(shape), shape_of(wanted))


def _align(option: str, ref: ArrayRef, field: Field, select: str | None) -> _AlignedArray:
    """Lay a mask or weights on the snapshot before or after --select, by dimensions or by shape."""
    own, fits = read_axes(OpenFiles().variable(ref)), []
    stored = field.unselected or Field(field.name, field.stored_shape, field.stored_shape)
    for like, text in [(stored if select else field, select), (field, None)]:
        shape, theirs = like.shape, comparison.axes_of_field(like)
        for axes in _possible_axis_maps(ref.shape, own, shape, theirs):
            lengths = zip(axes, ref.shape, strict=True)
            if all(a is None or (0 <= a < len(shape) and shape[a] == n) for a, n in lengths):
                pairs = [(a, each) for a, each in zip(axes, own, strict=False) if a is not None]
                clashes = sum(comparison.are_other_dimensions(each, theirs[a]) for a, each in pairs)
                fits.append((clashes, list(resolve_selection(text, shape)), axes, pairs, theirs))
    if not fits:
        raise SdmdError(
            f"--{option} {ref.label} has shape {ref.shape}, which does not fit a snapshot of "
            f"{field.name}, of shape {field.stored_shape}; give one value for each point"
            + (" in that shape" if prod(ref.shape) == field.size else "")
        )
    _, selection, axes, pairs, theirs = min(fits, key=lambda fit: fit[0])
    for number, axis in pairs:
        if axis.positions is None or not (found := comparison.axis_mismatch(theirs[number], axis)):
            continue
        if comparison.runs_backwards(theirs[number], axis.positions):
            selection[number] = _counted_from_end(selection[number], len(axis.positions) - 1)
        elif found.kind != "other":
            raise SdmdError(
                f"--{option} {ref.label} {found.text}, unlike {field.name}; write it alike, "
                + comparison.HOW_TO_REORDER
            )
    return _AlignedArray(ref, tuple(selection), axes)


def _possible_axis_maps(
    lengths: tuple[int, ...], own: list[NamedAxis], shape: tuple[int, ...], theirs: list[NamedAxis]
) -> list[AxisMap]:
    """Return the ways in which an array could lie on a field of this shape, the likeliest first.

    They are: by its dimensions; on the last axes, as in NumPy; on the first, ahead of components.
    """
    found: list[AxisMap] = [
        [None if n == 1 else first + i for i, n in enumerate(lengths)]
        for first in dict.fromkeys([len(theirs) - len(lengths), 0])
    ]
    if len(lengths) == 1 and lengths[0] == prod(shape):
        found += [[number] for number in range(len(shape))]
    matches = [
        comparison.matching_axis(axis, theirs) if n > 1 else None
        for axis, n in zip(own, lengths, strict=False)
    ]
    if len(set(matches) - {None}) == sum(n > 1 for n in lengths) > 0:
        found.insert(0, matches)
    return found


def _counted_from_end(taken: int | range, last: int) -> int | range:
    """Return where these indices lie once their axis, which ends at `last`, is reversed."""
    if isinstance(taken, int):
        return last - taken
    return range(last - taken.start, last - taken.stop, -taken.step)


def read_table(option: str, text: str, memory: int | None = None) -> Array:
    """Read control inputs, as a matrix with a row for each step; a vector is one input."""
    ref = find_array(text, CONTROL_NAMES)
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
    rows = _read_values(ref, tuple(map(range, ref.shape))).reshape(ref.shape[0], -1)
    if len(bad := np.flatnonzero(~np.isfinite(rows).all(axis=1))):
        raise SdmdError(f"{option} {ref.label} has NaN or infinity in row {bad[0]}; fill it in")
    return rows


def read_part(path: str, name: str, index: Index) -> Array:
    """Read part of a named array that a run referred to, and check that it still has that part."""
    ref = find_array(f"{path}:{name}", [])
    ends = [max(axis[0], axis[-1]) if isinstance(axis, range) else axis for axis in index]
    if len(ref.shape) != len(index) or any(np.greater_equal(ends, ref.shape)):
        raise SdmdError(f"{ref.label} has changed its shape since the run")
    return _read_values(ref, index)


class StateReader:
    """The last `count` snapshots of one array a field, each shaped as before or after --select."""

    def __init__(
        self, texts: Sequence[str], fields: Sequence[Field], reading: ReadOptions, count: int
    ) -> None:
        texts = _one_for_each_field("from", texts, fields)
        self._fields, self._count, self._step = fields, count, reading.step
        self._refs = [find_array(t, [field.name]) for t, field in zip(texts, fields, strict=True)]
        if len({ref.label for ref in self._refs}) < len(fields):
            names = ", ".join(field.name for field in fields)
            raise SdmdError(f"--from {texts[0]} is one array; give --from for each of {names}")
        self._selections = [
            self._selection(*each, reading.select) for each in zip(self._refs, fields, strict=True)
        ]
        self.dtype = working_dtype(np.result_type(*(ref.dtype for ref in self._refs)))
        first = self._refs[0]
        self.n_snapshots = first.shape[0] if len(first.shape) > len(self._selections[0]) else 1

    def _selection(self, ref: ArrayRef, field: Field, select: str | None) -> Index:
        """Return where the field's points lie in a snapshot of the array; raise if it is unfit."""
        for shape, text in [(field.stored_shape, select), (field.shape, None)]:
            is_series = bool(ref.shape) and ref.shape[1:] == shape and self._rows(ref).start >= 0
            if is_series or (ref.shape == shape and self._count == 1):
                return resolve_selection(text, shape)
        wanted, why = field.stored_shape, ""
        if self._count > 1:
            wanted = (self._count, *wanted)
            why = f", as --delays {self._count - 1} needs that many snapshots"
        raise SdmdError(
            f"--from {ref.label} has shape {ref.shape}; give {field.name} in the shape "
            f"{wanted}{why}"
        )

    def _rows(self, ref: ArrayRef) -> range:
        """Return the snapshots to read: all if there are just enough, else the last at --step."""
        length = ref.shape[0]
        step = 1 if length == self._count else self._step
        return range(length - 1 - (self._count - 1) * step, length, step)

    def read(self, points: range) -> Array:
        """Read these points of the state, with a row for each snapshot."""
        values = np.empty((self._count, len(points)), self.dtype)
        for number, box, columns in field_boxes(self._fields, points):
            ref, index = self._refs[number], narrow(self._selections[number], box)
            if len(ref.shape) > len(index):
                index = (self._rows(ref), *index)
            values[:, columns] = _read_values(ref, index).reshape(self._count, -1)
        return values


def _read_values(ref: ArrayRef, index: Index, accept_zeros: bool = False) -> Array:
    """Read and unpack part of an array. `accept_zeros` allows chunks that Zarr left out as 0."""
    values = np.empty(shape_of(index), working_dtype(ref.dtype))
    try:
        array, packing = OpenFiles(accept_zeros=accept_zeros).open(ref)
        read_index(array, index, values)
    except UnwrittenError as error:
        how = ", with zarr's write_empty_chunks" if error.hint else ""
        raise SdmdError(f"part of {ref.label} {error}; write it again{how}") from None
    packing.unpack(values)
    return values
