"""The series of pieces in each HDF5 file of an archive."""

from pathlib import Path

import h5py
import numpy as np

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.geometry import Coordinate, RectilinearGrid
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery import fields as hdf5_fields
from sdmd_cli.sources.discovery.fields import Candidate
from sdmd_cli.sources.formats.hdf5.file import (
    Dataset,
    File,
    ancestors,
    is_dummy_dimension,
    leaf,
    open_hdf5,
    scales_of,
    text_attribute,
)
from sdmd_cli.sources.formats.hdf5.reader import piece_of
from sdmd_cli.sources.formats.hdf5.virtual import mappings_of
from sdmd_cli.sources.formats.refs import ArrayRef, NoFieldError, StoredField, numbered
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.finder import TimeFinder

MAX_COORDINATES = 20_000


class FieldScanner:
    """Chooses the fields in the first file, and finds the same ones in the others."""

    def __init__(
        self, datasets: tuple[str, ...], options: ReadOptions, times: str | None, growing: bool
    ) -> None:
        self._datasets, self._options = datasets, options
        self._times, self._growing = times, growing
        self._fields: dict[str, Candidate] = {}

    def scan(self, path: str, alone: bool) -> list[StoredField]:
        try:
            with open_hdf5(path) as file:
                if text_attribute(file, "format").startswith("sdmd "):
                    if not self._datasets:
                        raise NoFieldError(
                            f"{path} was written by sdmd; name a field with --dataset"
                        )
                finder = TimeFinder(file, self._options, self._times, self._growing)
                try:
                    return self._scan(file, path, alone, finder)
                finally:
                    finder.close()
        except (OSError, KeyError, RuntimeError) as error:
            raise SdmdError(f"{path} is damaged ({error}); write or copy it again") from None

    def _scan(self, file: File, path: str, alone: bool, finder: TimeFinder) -> list[StoredField]:
        is_first = not self._fields
        if is_first:
            chosen = self._choose(file, path, alone)
            fields = dict(zip(hdf5_fields.unique_names(chosen), chosen, strict=True))
            if len(fields) < len(chosen):
                raise UsageError(f"--dataset names a field of {path} twice")
        else:
            fields = {
                name: hdf5_fields.same_field(file, path, first)
                for name, first in self._fields.items()
            }
        found = []
        for name, candidate in fields.items():
            stored = StoredField(name, [], notes=finder.notes)
            for member in candidate.members:
                dataset = _member(file, path, member)
                stored.refs.append(piece_of(dataset, path, member))
                stored.other_files += _other_files(dataset, path)
            if not names.UNDERSCORE_DECIMAL.fullmatch(leaf(candidate.members[-1])) or not any(
                "_" in leaf(member) for member in candidate.members
            ):
                stored.refs = numbered(stored.refs, names.numbers_in(candidate.members))
            stored.refs = finder.annotate(stored.refs)
            if not stored.refs[0].times and not self._options.trajectories:
                stored.notes += names.order_warnings(candidate.members)
            _refuse_a_bare_heap(candidate, stored.refs)
            if is_first:
                stored.geometry = RectilinearGrid(tuple(_coordinates(file, stored.refs[0])))
            found.append(stored)
        self._fields = self._fields or fields
        return found

    def _choose(self, file: File, path: str, alone: bool) -> list[Candidate]:
        finder = TimeFinder(file, self._options, self._times, self._growing)

        def has_time_axis(name: str) -> bool:
            try:
                (ref,) = finder.annotate([piece_of(file[name], path, name)])
            except SdmdError:
                return False
            return ref.time_axis is not None

        def split(candidate: Candidate) -> list[Candidate]:
            """mode1 … mode5, each along the same times, are fields and not steps."""
            refs = [piece_of(_member(file, path, n), path, n) for n in candidate.members[:2]]
            if (
                len(refs) < 2
                or self._options.trajectories
                or not all(map(has_time_axis, candidate.members[:2]))
            ):
                return [candidate]
            first, second = (finder.annotate([ref])[0].times for ref in refs)
            if first and second and np.array_equal(first.values, second.values):
                if len(first) - len(candidate.members) not in (0, 1):
                    return [Candidate(member, (member,)) for member in candidate.members]
            return [candidate]

        try:
            if self._datasets:
                named = [hdf5_fields.named_field(file, path, each) for each in self._datasets]
                return [part for found in named for each in found for part in split(each)]
            found = split(hdf5_fields.evident_field(file, path, alone, has_time_axis))
            if len(found) > 1:
                raise hdf5_fields.several_fields(path, found)
            return found
        finally:
            finder.close()


def _member(file: File, path: str, name: str) -> Dataset:
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        target = getattr(file.get(name, getlink=True), "filename", "an object")
        raise SdmdError(f"{path}:{name} is a link to {target}, which is missing; restore it")
    return dataset


def _other_files(dataset: Dataset, path: str) -> list[str]:
    """The files behind a link or a virtual dataset."""
    files = {dataset.file.filename}
    if dataset.is_virtual:
        files.update(mapping.path for mapping in mappings_of(dataset))
    return sorted(files - {path})


def _refuse_a_bare_heap(candidate: Candidate, refs: list[ArrayRef]) -> None:
    """meshio numbers its mesh and all its fields as /data0, /data1, …"""
    if candidate.pattern == "/data*" and len({(p.shape, p.dtype) for p in refs}) > 1:
        xdmf = Path(refs[0].path).with_suffix(".xdmf")
        raise SdmdError(
            f"{refs[0].path} holds /data0, /data1, … of unequal shapes, and only its XDMF file "
            f"tells the mesh from the fields; give {xdmf} instead"
        )


def _coordinates(file: File, ref: ArrayRef) -> list[Coordinate | None]:
    """For each stored axis, its dimension scale or of the one x, y or z that
    is as long; else None."""
    name = str(ref.name)
    nearby = [
        file.get(f"{group.rstrip('/')}/{axis}")
        for group in ancestors(name)
        for axis in ("x", "y", "z", "lon", "lat")
    ]
    axes: list[Coordinate | None] = []
    for axis, (length, scales) in enumerate(zip(ref.shape, scales_of(file[name]), strict=True)):
        is_distinct = [n for i, n in enumerate(ref.shape) if i != ref.time_axis].count(length)
        fitting = [
            each
            for each in scales or (nearby if is_distinct == 1 else [])
            if isinstance(each, h5py.Dataset)
            and each.dtype.kind in "iuf"
            and each.size == length == max(each.shape, default=0) <= MAX_COORDINATES
            and not is_dummy_dimension(each)
        ]
        entry = None
        if len(fitting) == 1 and axis != ref.time_axis:
            values = np.ravel(fitting[0][()]).astype(float)
            steps = np.diff(values)
            if np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()):
                title = text_attribute(fitting[0], "NAME") or leaf(fitting[0].name)
                entry = Coordinate(title.split("/")[0], tuple(values.tolist()))
        axes.append(entry)
    return axes
