"""The fields of each file of an archive: as its format declares them, or as the rules find them."""

import functools
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.errors import SdmdError, UsageError, read_error, retried_if_stale
from sdmd_cli.quoting import quoted
from sdmd_cli.sources import names
from sdmd_cli.sources.discovery import fields
from sdmd_cli.sources.discovery.coordinates import GridSignatures, grid_of, labels_of
from sdmd_cli.sources.discovery.fields import Candidate
from sdmd_cli.sources.discovery.parts import part_of
from sdmd_cli.sources.discovery.time_axis import find_time_axis
from sdmd_cli.sources.formats.choice import NoFieldError
from sdmd_cli.sources.formats.reader import ArrayRef, Reader, StoredField
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.finder import TimeFinder
from sdmd_cli.stopping import STOP

_DAMAGE = (OSError, KeyError, RuntimeError, UnicodeError)


class FieldScanner:
    """Chooses the fields in the first file, and finds the same ones in the others."""

    def __init__(
        self, datasets: tuple[str, ...], options: ReadOptions, times: str | None, growing: bool
    ) -> None:
        self._datasets, self._options = datasets, options
        self._times, self._growing = times, growing
        self._fields: dict[str, Candidate] = {}
        self._signatures: dict[str, GridSignatures] = {}
        self._declared: list[StoredField] = []  # by the first file that declares any
        self._has_parts: bool | None = None  # as the first array tells, to spare the others a look

    @retried_if_stale
    def scan(self, kind: type[Reader], path: str, alone: bool) -> list[StoredField]:
        """Open a file and return its fields. `alone` says that it is the whole archive."""
        try:
            reader = kind(path)
        except _DAMAGE as error:
            raise read_error(path, error) from None
        with closing(reader):
            if self._declared:
                declared = reader.later_fields(self._datasets, self._declared)
            else:
                declared = reader.declared_fields(self._datasets, alone)
            if declared is not None:
                self._declared = self._declared or declared
                if self._times and reader.has_names:
                    raise SdmdError(
                        f"--times {self._times}: no such file, and {path} gives its own times; "
                        "give FILE:DATASET"
                    )
                return declared
            try:
                return self._find_fields(reader, alone)
            except _DAMAGE as error:
                raise read_error(path, error) from None

    def _find_fields(self, reader: Reader, alone: bool) -> list[StoredField]:
        """Return the fields of a file whose format declares none, with their times and grids."""
        if reader.root.text("format").startswith("sdmd ") and not self._datasets:
            raise NoFieldError(f"{reader.path} was written by sdmd; name a field with --dataset")
        is_first = not self._fields
        if is_first:
            chosen = self._choose_fields(reader, alone)
            named = dict(zip(fields.unique_names(chosen), chosen, strict=True))
            if len(named) < len(chosen):
                raise UsageError(f"--dataset names a field of {reader.path} twice")
        else:
            named = {name: fields.same_field(reader, each) for name, each in self._fields.items()}
        found = []
        with closing(TimeFinder(reader, self._options, self._times, self._growing)) as finder:
            for name, candidate in named.items():
                stored = self._stored_field(reader, finder, name, candidate)
                if alone and len(stored.refs) == 1 and not self._axes_are_given():
                    find_time_axis(reader, stored)
                if len(stored.refs) > 1 or not alone:
                    stored.refs = self._with_signatures(reader, name, stored.refs)
                if is_first:
                    stored.geometry = grid_of(reader, stored.refs[0])
                    stored.labels = labels_of(reader, stored.refs[0], stored.geometry)
                found.append(stored)
        self._fields = self._fields or named
        return found

    def _with_signatures(self, reader: Reader, name: str, refs: list[ArrayRef]) -> list[ArrayRef]:
        """Add to each array its units and coordinates, to be compared with the other arrays'."""
        known = self._signatures.setdefault(name, GridSignatures(self._options))
        return [
            replace(ref, signature=known.read(reader.variable(ref.name), ref))
            if known.is_wanted
            else ref
            for ref in refs
        ]

    def _axes_are_given(self) -> bool:
        options = self._options
        has_time_file = options.times and not self._times
        return bool(has_time_file) or {options.time_axis, options.trajectory_axis} != {None}

    def _stored_field(
        self, reader: Reader, finder: TimeFinder, name: str, candidate: Candidate
    ) -> StoredField:
        """Return a field with a reference to each of its arrays, their times and step numbers."""
        stored = StoredField(name, [], notes=finder.notes)
        for member in candidate.members:
            variable = _listed_variable(reader, member)
            STOP.raise_if_overdue()
            part = part_of(reader, variable) if self._has_parts is not False else None
            self._has_parts = bool(self._has_parts or part)
            ref = reader.ref(member, variable)
            shape, dtype = _shared(ref.stored_shape, ref.dtype)
            stored.refs.append(replace(ref, stored_shape=shape, dtype=dtype, part=part or ref.part))
            stored.other_files += sorted(variable.files() - {reader.path})
        leaves = list(map(names.leaf, candidate.members))
        if not (names.UNDERSCORE_DECIMAL.fullmatch(leaves[-1]) and any("_" in n for n in leaves)):
            stored.refs = numbered(stored.refs, names.numbers_in(candidate.members))
        stored.refs = finder.annotate(stored.refs)
        if not stored.refs[0].times and not self._options.trajectories:
            stored.notes += names.order_warnings(candidate.members)
        _refuse_meshio_data_file(candidate, stored.refs)
        return stored

    def _choose_fields(self, reader: Reader, alone: bool) -> list[Candidate]:
        """Return the fields that --dataset names in the first file, or else its evident one."""
        finder = TimeFinder(reader, self._options, self._times, self._growing)

        def has_time_axis(name: str) -> bool:
            try:
                (ref,) = finder.annotate([reader.ref(name)])
            except SdmdError:
                return False
            return ref.time_axis is not None

        def split(candidate: Candidate) -> list[Candidate]:
            """Split numbered datasets that run along the same times: they are fields, not steps."""
            refs = [
                reader.ref(name, _listed_variable(reader, name)) for name in candidate.members[:2]
            ]
            may_be_fields = len(refs) > 1 and not self._options.trajectories
            if not may_be_fields or not all(has_time_axis(ref.name) for ref in refs):
                return [candidate]
            first, second = (finder.annotate([ref])[0].times for ref in refs)
            if first and second and np.array_equal(first.values, second.values):
                if len(first) - len(candidate.members) not in (0, 1):
                    return [Candidate(member, (member,)) for member in candidate.members]
            return [candidate]

        with closing(finder):
            if self._datasets:
                named = [fields.named_field(reader, each) for each in self._datasets]
                return [part for found in named for each in found for part in split(each)]
            found = split(fields.evident_field(reader, alone, has_time_axis))
            if len(found) > 1:
                raise fields.several_fields(reader.path, found)
            return found


def numbered(refs: Sequence[ArrayRef], numbers: Sequence[tuple[Decimal, ...]]) -> list[ArrayRef]:
    """Record the step numbers, if just one number in the names varies."""
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(varying) != 1:
        return list(refs)
    return [replace(ref, number=number) for ref, number in zip(refs, varying[0], strict=True)]


@functools.lru_cache(16)
def _shared(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return equal objects that were seen before, so that many steps hold them once."""
    return shape, dtype


def _listed_variable(reader: Reader, name: str) -> Variable:
    """Return a variable that the file lists, and raise if it is a broken link."""
    variable = reader.root.get(name)
    if not isinstance(variable, Variable):
        target = reader.link_target(name)
        raise SdmdError(f"{reader.path}:{name} is a link to {target}, which is missing; restore it")
    return variable


def _refuse_meshio_data_file(candidate: Candidate, refs: list[ArrayRef]) -> None:
    """Raise for meshio's HDF5 file, which numbers its mesh and fields as /data0, /data1, …"""
    if candidate.pattern == "/data*" and len({(p.shape, p.dtype) for p in refs}) > 1:
        xdmf = Path(refs[0].path).with_suffix(".xdmf")
        raise SdmdError(
            f"{refs[0].path} holds /data0, /data1, … of unequal shapes, and only its XDMF file "
            f"tells the mesh from the fields; give {quoted(xdmf)} instead"
        )
