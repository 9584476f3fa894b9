"""The modes that `plot` and `export` show: those of a result, or of a file of `sdmd spod`."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.analysis.outputs import checked_modes, claimed_files
from sdmd_cli.analysis.result import StoredResult
from sdmd_cli.analysis.solve import open_result
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.core.tiles import cut
from sdmd_cli.errors import UsageError
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.schema import fields_from_json
from sdmd_cli.solving import Overrides
from sdmd_cli.sources.placing import MeshLoader
from sdmd_cli.space.fields import Field
from sdmd_cli.space.labels import Labels
from sdmd_cli.storage.checkpoint import RANGE_WIDTH
from sdmd_cli.storage.hdf5_output import root_text
from sdmd_cli.storage.spod_file import SpodFile, is_spod_file

# The values of one piece; and with them the products they come from, and the piece before.
PIECE_BYTES, PIECE_COPIES = 8 << 20, 4


@dataclass(frozen=True)
class ModeSet:
    """Some modes, by their numbers, on fields."""

    holder: StoredResult | SpodFile
    fields: tuple[Field, ...]
    numbers: list[int]
    memory: int | None  # --memory
    points: str | None  # --points
    select: str | None  # the run's --select, which applies to those too

    @cached_property
    def mesh_loader(self) -> MeshLoader:
        return (
            MeshLoader.with_points(self.points, self.fields, self.select)
            if self.points
            else MeshLoader()
        )

    @property
    def frequencies(self) -> Array:
        """Of all the holder's modes, in cycles per stored unit of time."""
        if isinstance(self.holder, SpodFile):
            return np.asarray(self.holder.mode_frequencies)
        angles = np.angle(self.holder.solution.eigenvalues)
        return np.asarray(angles / (2 * np.pi * (self.holder.metadata.dt or 1.0)))

    def ranges(self) -> Iterator[range]:
        if isinstance(self.holder, StoredResult):
            return self.holder.checkpoint.point_ranges()
        points = range(sum(field.size for field in self.fields))
        return (points[at : at + RANGE_WIDTH] for at in points[::RANGE_WIDTH])

    @property
    def piece_bytes(self) -> int:
        """Return the memory that `pieces` takes."""
        width = max(map(len, self.ranges()))
        values = PIECE_COPIES * min(16 * len(self.numbers) * width, PIECE_BYTES)
        if isinstance(self.holder, SpodFile):
            return values
        arrays = self.holder.checkpoint.matrices.values()
        return values + width * sum(each.n_rows * each.dtype.itemsize for each in arrays)

    def pieces(self, ranges: Iterable[range] | None = None) -> Iterator[tuple[range, Array]]:
        """Yield the modes' values a few points at a time, within some or all of the `ranges`."""
        for span in self.ranges() if ranges is None else ranges:
            yield from self._pieces_of(span)

    def _pieces_of(self, span: range) -> Iterator[tuple[range, Array]]:
        holder, parts = self.holder, cut(span, max(PIECE_BYTES // (16 * len(self.numbers)), 1))
        if isinstance(holder, SpodFile):
            yield from ((points, holder.values(self.numbers, points)) for points in parts)
            return
        coordinates = holder.solution.mode_coordinates[self.numbers]
        basis = holder.checkpoint.read("basis", span)
        state = PointState.load(holder.checkpoint, span)
        for points in parts:
            columns = slice(points.start - span.start, points.stop - span.start)
            yield points, state[columns].in_input_units(coordinates, basis[:, columns])

    def values_at(self, points: Array) -> Array:
        """Return the modes' values at these points, reading only the ranges in which they lie."""
        order = np.argsort(points)
        wanted = points[order]

        def inside(span: range) -> slice:
            return slice(*np.searchsorted(wanted, [span.start, span.stop]))

        values = np.empty((len(self.numbers), len(points)), complex)
        needed = (span for span in self.ranges() if wanted[inside(span)].size)
        for span, piece in self.pieces(needed):
            taken = inside(span)
            values[:, order[taken]] = piece[:, wanted[taken] - span.start]
        return values

    def claiming(self, paths: list[Path], overwrite: bool) -> AbstractContextManager[None]:
        inputs = self.mesh_loader.files
        if isinstance(self.holder, StoredResult):
            return claimed_files(paths, self.holder, overwrite, inputs)
        return claimed_files(paths, None, overwrite, [str(self.holder.path), *inputs])


def open_modes(options: dict[str, Any], console: Console) -> ModeSet:
    """Open the result and pick the modes that the options ask for."""
    holder: StoredResult | SpodFile
    select = None
    if is_spod_file(options["result"]):
        holder = SpodFile(options["result"])
        count, fields = len(holder.mode_frequencies), fields_from_json(holder.fields)
        leading = list(range(count))
    elif options["result"] and root_text(options["result"], "format") == "sdmd pod":
        raise UsageError(
            f"{options['result']} holds POD modes, which plot and export do not take; give a "
            "result or a file of sdmd spod, or read /modes with h5py"
        )
    else:
        holder = open_result(
            options["result"],
            console,
            Overrides(
                **{each.name: options.get(each.name) for each in dataclasses.fields(Overrides)}
            ),
        )
        count, fields = holder.solution.rank, holder.metadata.fields
        leading, select = holder.spectrum.mode.tolist(), holder.metadata.settings.reading.select
    numbers = checked_modes(count, options["modes"] or leading[: options["top"]])
    if shape := options["shape"]:
        if any(field.size != prod(shape) for field in fields):
            sizes = " and ".join(f"{field.size:,}" for field in fields)
            raise UsageError(f"--shape has {prod(shape):,} points, but the fields have {sizes}")
        fields = tuple(
            replace(field, shape=shape, geometry=None, labels=Labels(field.labels.units))
            for field in fields
        )
        select = None
    return ModeSet(holder, fields, numbers, options["memory"], options["points"], select)
