"""The names, coordinates and units of a field's axes, and whether all its arrays agree in them."""

import zlib
from collections.abc import Hashable, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from sdmd_cli.core.arrays import Array, is_monotonic
from sdmd_cli.errors import SdmdError, system_errno
from sdmd_cli.notes import Note
from sdmd_cli.sources.conventions import UNATTACHED_AXES
from sdmd_cli.sources.formats.open_files import read_whole
from sdmd_cli.sources.formats.reader import ArrayRef, Reader
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import ancestors, leaf
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.segments import Axes, Segment
from sdmd_cli.space.comparison import MADE_UP_NAME, GridSignature, NamedAxis, compare_grids
from sdmd_cli.space.fields import CoordinateSource, Dimension, Labels
from sdmd_cli.space.geometry import Coordinate, RectilinearGrid

MAX_COORDINATES = 20_000  # along an axis, that a checkpoint keeps in its metadata
MAX_POSITIONS = 1 << 20  # along an axis, that are read from every file to compare them
# A window that moves has other coordinates in every file, and a few are enough to say so.
MAX_SIGNATURES, MAX_SIGNATURE_BYTES = 64, 16 << 20


def grid_of(reader: Reader, ref: ArrayRef) -> RectilinearGrid:
    """Return each stored axis's coordinate: its scale, or the one x, y or z that is as long."""
    nearby = [
        reader.root.get(f"{group.rstrip('/')}/{axis}")
        for group in ancestors(ref.name)
        for axis in UNATTACHED_AXES
    ]
    lengths = [length for axis, length in enumerate(ref.shape) if axis != ref.time_axis]
    scales = reader.variable(ref.name).scales()
    axes = []
    for axis, (length, attached) in enumerate(zip(ref.shape, scales, strict=True)):
        fitting = [
            each
            for each in attached or (nearby if lengths.count(length) == 1 else [])
            if isinstance(each, Variable)
            and each.is_real
            and each.size == length == max(each.shape, default=0) <= MAX_COORDINATES
            and not each.is_placeholder()
        ]
        found = fitting[0] if len(fitting) == 1 and axis != ref.time_axis else None
        axes.append(ordered_coordinate(found.title(), found.values()) if found else None)
    return RectilinearGrid(tuple(axes))


def ordered_coordinate(name: str, values: Array) -> Coordinate | None:
    """Return the values as a coordinate if they are finite, and rise or fall; else None."""
    values = np.ravel(values).astype(float)
    is_ordered = np.isfinite(values).all() and is_monotonic(values)
    return Coordinate(name, tuple(values.tolist())) if is_ordered else None


def labels_of(reader: Reader, ref: ArrayRef, grid: RectilinearGrid) -> Labels:
    """Return an array's units and dimensions, and where its 2-D, long or unordered coordinates lie.

    Those are the coordinates that `grid` does not hold.
    """
    variable = reader.variable(ref.name)
    scales = [attached[0] if len(attached) == 1 else None for attached in variable.scales()]
    names = list(variable.dimension_names()) or [""] * len(scales)
    dimensions, sources = [], []

    def add_source(coordinate: Variable, axes: list[int]) -> None:
        """Note where a coordinate is stored, if it fits these axes of the field."""
        fits = coordinate.shape == tuple(ref.shape[axis] for axis in axes)
        if fits and coordinate.is_real and not (coordinate.is_placeholder() or ref.part):
            path, about = str(Path(coordinate.path).absolute()), _dimension_of(coordinate)
            sources.append(CoordinateSource(about, path, coordinate.name, tuple(axes)))

    for axis, (scale, along, name) in enumerate(zip(scales, grid.axes, names, strict=False)):
        held = reader.beside(variable, along.name) if along and not scale else scale
        dimensions.append(_dimension_of(held) if isinstance(held, Variable) else Dimension(name))
        if scale and not along:
            add_source(scale, [axis])
    for name in variable.text("coordinates").split():
        if isinstance(coordinate := reader.beside(variable, name), Variable):
            own = [attached[0] if attached else None for attached in coordinate.scales()]
            if own and all(each is not None and each in scales for each in own):
                add_source(coordinate, [scales.index(each) for each in own])
    return Labels(variable.text("units"), tuple(dimensions), tuple(dict.fromkeys(sources)))


def _dimension_of(scale: Variable) -> Dimension:
    """Return the name, units and standard name of a coordinate variable."""
    name = leaf(scale.name) if scale.is_placeholder() else scale.title()
    return Dimension(name, scale.text("units"), scale.text("standard_name"))


def read_axes(variable: Variable, not_space: Sequence[int | None] = ()) -> list[NamedAxis]:
    """Read the name and units of each of a variable's axes, and the positions of those in space."""
    axes = []
    for number, (scales, name) in enumerate(
        zip_longest(variable.scales(), variable.dimension_names(), fillvalue="")
    ):
        axis = NamedAxis(str(name))
        if len(scales) == 1 and isinstance(scale := scales[0], Variable):
            axis = NamedAxis(leaf(scale.name))
            if not scale.is_placeholder():
                is_wanted = number not in not_space and 1 < variable.shape[number] <= MAX_POSITIONS
                positions = _read_positions(scale, variable.shape[number]) if is_wanted else None
                axis = NamedAxis(scale.title(), positions, scale.text("units"))
        axes.append(axis._replace(name="") if MADE_UP_NAME.fullmatch(axis.name) else axis)
    return axes


def _read_positions(scale: Variable, length: int) -> Array | None:
    """Read a coordinate's numbers or text; None if it is damaged or has another length."""
    try:
        if scale.is_real and scale.shape == (length,):
            return read_whole(scale)
        if not scale.is_real and len(texts := scale.texts() or []) == length:
            return np.array(texts)
    except SdmdError as error:
        if system_errno(error):
            raise
    return None


class GridSignatures:
    """The grid signatures of a field's many arrays. Arrays that say the same share one."""

    def __init__(self, options: ReadOptions) -> None:
        self._given_axes = (options.time_axis, options.trajectory_axis)
        self._known: dict[Hashable, GridSignature] = {}
        self._n_bytes = 0
        self.is_wanted = True  # whether further arrays are worth a look

    def read(self, variable: Variable, ref: ArrayRef) -> GridSignature | None:
        """Read an array's signature; None for a rank's part, or if the field has no metadata."""
        if ref.part:
            return None
        units, scales, names = variable.text("units"), variable.scales(), variable.dimension_names()
        if not (self._known or units or any(scales) or any(names)):
            self.is_wanted = False
            return None
        given = (axis % max(len(ref.shape), 1) for axis in self._given_axes if axis is not None)
        not_space = [ref.time_axis, ref.trajectory_axis, *given]
        digests = (
            (number, each.name, number in not_space or _digest_of_positions(each))
            for number, attached in enumerate(scales)
            for each in attached
        )
        key = (units, *names, *digests)
        if key not in self._known:
            axes = read_axes(variable, not_space)
            self._known[key] = GridSignature(units, axes)
            self._n_bytes += sum(a.positions.nbytes for a in axes if a.positions is not None)
            self.is_wanted = (
                len(self._known) < MAX_SIGNATURES and self._n_bytes < MAX_SIGNATURE_BYTES
            )
        return self._known[key]


def _digest_of_positions(scale: Variable) -> Hashable:
    """Return a hash of a coordinate's values; None if it has too few or too many to compare."""
    if not 1 < scale.size <= MAX_POSITIONS or scale.is_placeholder():
        return None
    if scale.is_real:
        return zlib.crc32(np.ascontiguousarray(scale.values()).tobytes())
    return hash(tuple(scale.texts() or ()))


def compare_segments(segments: Sequence[Segment], all_axes: Sequence[Axes]) -> list[Note]:
    """Apply `compare_grids` to each field's selected points in these segments.

    Each kind of difference is warned of once a field.
    """
    notes: dict[tuple[int, str], Note] = {}
    for number, axes in enumerate(all_axes):
        distinct: dict[GridSignature, ArrayRef] = {}
        for ref in (segment.refs[number] for segment in segments):
            if ref.signature:
                distinct.setdefault(ref.signature, ref)
        taken = [(ref.label, _selected_signature(each, axes)) for each, ref in distinct.items()]
        for later in taken[1:]:
            for kind, note in compare_grids(*taken[0], *later).items():
                notes.setdefault((number, kind), note)
    return list(notes.values())


def _selected_signature(signature: GridSignature, axes: Axes) -> GridSignature:
    """Return the signature with only the positions in space that --select takes."""
    selection, taken = iter(axes.selection), []
    for number, axis in enumerate(signature.axes):
        index = None if number in (axes.time, axes.trajectory) else next(selection)
        positions = None
        if isinstance(index, range) and axis.positions is not None:
            positions = axis.positions[index]
        taken.append(axis._replace(positions=positions))
    return GridSignature(signature.units, taken)
