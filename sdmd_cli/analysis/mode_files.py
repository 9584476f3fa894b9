"""The HDF5 files of `sdmd pod`, `sdmd spod` and `sdmd tones`: one writer and one reader."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli import __version__
from sdmd_cli.analysis.result import Pieces, StoredRun
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import cut
from sdmd_cli.errors import SdmdError
from sdmd_cli.run.saved.schema import fields_from_json, fields_to_json
from sdmd_cli.space.fields import Field
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.checkpoint import RANGE_WIDTH
from sdmd_cli.storage.hdf5_output import (
    File,
    attributes_for_hdf5,
    for_hdf5,
    new_hdf5,
    reserve,
    root_text,
    split_by_field,
    write_columns,
)
from sdmd_cli.storage.matrices import FileMatrix
from sdmd_cli.storage.reading import DAMAGE, StoredFile
from sdmd_cli.units import TimeUnit

# A file's `format` is the command that writes it.
POD, SPOD, TONES = "sdmd pod", "sdmd spod", "sdmd tones"
# The small arrays that are read back, with the names of their axes.
_ARRAYS: dict[str, dict[str, tuple[str, ...]]] = {
    POD: {"singular_values": ("mode",)},
    SPOD: {
        "mode_frequency": ("mode",),
        "frequency": ("bin",),
        "energy": ("bin", "eigenvalue"),
        "total": ("bin",),
    },
    TONES: dict.fromkeys(["mode_frequency", "growth_rate", "amplitude", "width"], ("mode",)),
}
# Those that files of earlier releases lack.
_LATER_ARRAYS = {
    "mode_captured": ("mode",),
    "mode_index": ("mode",),
    **dict.fromkeys(["energy_low", "energy_high"], ("bin", "eigenvalue")),
}
# With less of a mode's energy in the basis, that part overlaps the true shape by under 0.95.
POORLY_CAPTURED = 0.9
MAX_EIGENVALUES = 10_000  # at one frequency; far more than any SPOD has segments


@dataclass(frozen=True)
class SnapshotWeights:
    """How modes are sums of snapshots, so that a second pass can give them whole."""

    positions: Array  # in the run, of the snapshots that were analysed
    of_rows: Callable[[range], Array]  # (modes, rows) factors, for some of those snapshots
    group_size: int = 1  # so many consecutive modes are orthonormal
    coefficients: Array | None = None  # a column for each mode, as those sums give it


@dataclass(frozen=True)
class Decomposition:
    """What a file of modes is made from. The modes and the offset are coordinates in the basis."""

    format: str
    modes: Array  # (r, k)
    arrays: dict[str, Array]
    weights: SnapshotWeights
    attributes: dict[str, Any] = field(default_factory=dict)
    offset: Array | None = None  # (k,)

    @property
    def vectors(self) -> Array:
        """Return the modes, and below them the offset if there is one."""
        return self.modes if self.offset is None else np.vstack([self.modes, self.offset])


def write_mode_file(path: Path, run: StoredRun, found: Decomposition, pieces: Pieces) -> None:
    """Write a file of modes atomically. `pieces` are the values of `found.vectors`."""
    fields, count = run.metadata.fields, len(found.modes)
    sizes = [each.size for each in fields]
    with replacing(path) as temporary:
        with new_hdf5(temporary) as (file, _):
            _describe(file, run, found)
            groups = [(slice(count), _reserve_fields(file, "modes", found.modes, fields))]
            if found.offset is not None:
                places = _reserve_fields(file, "offset", found.offset, fields)
                groups.append((slice(count, None), places))
        with temporary.open("r+b", buffering=0) as raw:
            for points, values in pieces:
                for at, first, columns in split_by_field(sizes, points):
                    for rows, places in groups:
                        part = values[rows, columns]
                        write_columns(raw.fileno(), places[at], sizes[at], first, part)


def _describe(file: File, run: StoredRun, found: Decomposition) -> None:
    """Write the attributes, the small arrays and the fields' geometry."""
    metadata = run.metadata
    attributes = {
        "format": found.format,
        "format_version": 1,
        "sdmd_version": __version__,
        "run_id": metadata.run_id,
        "dt": metadata.dt or 1.0,
        "dt_known": bool(metadata.dt),
        "time_unit": metadata.unit,
        "select": metadata.settings.reading.select or "",
        "rounding": run.factor.precision,
        "reread": False,
    }
    file.attrs.update(attributes_for_hdf5(attributes | found.attributes))
    # A path has to read back exactly, even if it is not UTF-8.
    path = str(run.checkpoint.path.absolute())
    file.attrs["checkpoint"] = path if path == for_hdf5(path) else os.fsencode(path)
    file.update(found.arrays)
    file["fields"] = np.frombuffer(json.dumps(fields_to_json(metadata.fields)).encode(), np.uint8)


def _reserve_fields(file: File, name: str, vectors: Array, fields: Sequence[Field]) -> list[int]:
    """Make a group with room for the vectors in each field, and return where each starts."""
    group, leading = file.create_group(name, track_order=True), vectors.shape[:-1]
    return [reserve(group, each.name, (*leading, *each.shape), vectors.dtype) for each in fields]


def is_mode_file(path: Path) -> bool:
    return path.is_file() and root_text(path, "format") in _ARRAYS


class ModeFile:
    """An open file of modes. Its small `arrays` are read at once, and the modes on demand."""

    def __init__(self, path: Path) -> None:
        self.path, self._raw = path, StoredFile(path)
        self.format = root_text(path, "format") or ""
        try:
            with self._raw.hdf5() as file:
                self._load(file)
        except SdmdError:
            raise
        except DAMAGE:
            command = self.format or "sdmd"
            raise SdmdError(
                f"{path} is not as {command} wrote it; write it again with {command} -o"
            ) from None

    def ranges(self) -> Iterator[range]:
        """Yield ranges of points that cover all fields, each small enough to read at once."""
        return cut(range(sum(each.size for each in self.fields)), RANGE_WIDTH)

    def read_modes(self, points: range, numbers: Sequence[int] | None = None) -> Array:
        """Return the values at these points, with a row for each mode or each of `numbers`."""
        return _read_rows(self._modes, range(self.n_modes) if numbers is None else numbers, points)

    def read_offset(self, points: range) -> Array | None:
        """Return the mean that was taken off at these points, or None without --center."""
        return _read_rows(self._offset, [0], points)[0] if self._offset else None

    def _load(self, file: File) -> None:
        """Check the layout of the file, and read all but the modes and the offset."""
        attributes = file.attrs
        self.run_id = str(attributes.get("run_id", ""))
        self.checkpoint = Path(attributes["checkpoint"]) if "checkpoint" in attributes else None
        self.select = str(attributes.get("select", "")) or None
        self.rounding = float(attributes.get("rounding", 0))
        self.captured_energy = float(attributes.get("captured_energy", 1))
        unit = str(attributes["time_unit"]) if attributes.get("dt_known") else None
        calendar = str(attributes["calendar"]) if "calendar" in attributes else None
        self.unit = TimeUnit(unit, calendar)
        self.fields = self._read_fields(file)
        self.n_modes = len(file["modes"][for_hdf5(self.fields[0].name)])
        self._modes = self._open_matrices(file["modes"], (self.n_modes,))
        self._offset = self._open_matrices(file["offset"], ()) if "offset" in file else []
        self.arrays, self.is_reread = self._read_arrays(file), bool(attributes.get("reread"))
        self.captured = self.arrays.get("mode_captured", np.ones(self.n_modes))
        self.indices = self.arrays.get("mode_index", np.zeros(self.n_modes, int))

    def _read_fields(self, file: File) -> tuple[Field, ...]:
        """Return the stored fields. Older POD files have only their names and shapes."""
        if self.format == POD and "fields" not in file:
            fields = tuple(Field(n, d.shape[1:], d.shape[1:]) for n, d in file["modes"].items())
        else:
            fields = fields_from_json(json.loads(self._raw.text_of(file["fields"])))
        if not fields:
            raise ValueError("there is no field")
        return fields

    def _open_matrices(self, group: File, leading: tuple[int, ...]) -> list[FileMatrix]:
        """Return each field's dataset as a matrix. Its shape is `leading` and then the field's."""
        matrices = []
        for each in self.fields:
            dataset = group[for_hdf5(each.name)]
            if dataset.dtype not in (float, complex) or dataset.shape != (*leading, *each.shape):
                raise ValueError(f"{dataset.name} does not fit its field")
            place, n_rows = self._raw.place_of(dataset), dataset.size // each.size
            form = place, dataset.dtype, n_rows, range(each.size)
            matrices.append(FileMatrix(self._raw, self.path, *form))
        if len({each.dtype for each in matrices}) > 1:
            raise ValueError("the fields differ in their types")
        return matrices

    def _read_arrays(self, file: File) -> dict[str, Array]:
        """Return the small arrays, but read none unless all agree on the lengths of their axes."""
        lengths = {"mode": self.n_modes}
        names = _ARRAYS[self.format] | {n: axes for n, axes in _LATER_ARRAYS.items() if n in file}
        for name, axes in names.items():
            dataset = file[name]
            self._raw.place_of(dataset)
            agreed = tuple(map(lengths.setdefault, axes, dataset.shape))
            dtype = int if name == "mode_index" else float
            if (dataset.dtype, dataset.ndim, dataset.shape) != (dtype, len(axes), agreed):
                raise ValueError(f"{name} does not fit the other datasets")
        if not 0 < lengths.get("eigenvalue", 1) <= MAX_EIGENVALUES:
            raise ValueError("energy is not a spectrum")
        arrays = {name: file[name][()] for name in names}
        if not np.isin(arrays.get("mode_index", 0), range(lengths.get("eigenvalue", 1))).all():
            raise ValueError("mode_index names no energy")
        return arrays


def _read_rows(matrices: list[FileMatrix], rows: Sequence[int], points: range) -> Array:
    """Return some rows, at some points, of the fields' matrices set side by side."""
    values = np.empty((len(rows), len(points)), matrices[0].dtype)
    for at, first, columns in split_by_field([len(each.points) for each in matrices], points):
        for target, row in zip(values[:, columns], rows, strict=True):
            matrices[at].read(range(first, first + len(target)), target[None], row)
    return values
