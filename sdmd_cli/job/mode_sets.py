"""The modes that `plot` and `export` show: those of a result, or of a file of `sdmd spod`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import UsageError
from sdmd_cli.job.placing import Placer
from sdmd_cli.job.saved.outputs import checked_modes, claimed_files
from sdmd_cli.job.saved.result import StoredResult
from sdmd_cli.job.saved.schema import fields_from_json
from sdmd_cli.job.solve import open_result
from sdmd_cli.labels import Labels
from sdmd_cli.sources.protocol import Field
from sdmd_cli.storage.checkpoint import RANGE_WIDTH
from sdmd_cli.storage.hdf5_output import root_text
from sdmd_cli.storage.spod_file import SpodFile, is_spod_file


@dataclass(frozen=True)
class ModeSet:
    """Some modes, by their numbers, on fields."""

    holder: StoredResult | SpodFile
    fields: tuple[Field, ...]
    numbers: list[int]
    placer: Placer

    @property
    def frequencies(self) -> Array:
        """Of all the holder's modes, in cycles per stored unit of time."""
        if isinstance(self.holder, SpodFile):
            return np.asarray(self.holder.mode_frequencies)
        angles = np.angle(self.holder.solution.eigenvalues)
        return np.asarray(angles / (2 * np.pi * (self.holder.record.dt or 1.0)))

    def ranges(self) -> Iterator[range]:
        if isinstance(self.holder, StoredResult):
            return self.holder.checkpoint.point_ranges()
        points = range(sum(field.size for field in self.fields))
        return (points[at : at + RANGE_WIDTH] for at in points[::RANGE_WIDTH])

    def values(self, points: range) -> Array:
        if isinstance(self.holder, StoredResult):
            return self.holder.expanded(self.holder.solution.mode_coordinates[self.numbers], points)
        return self.holder.values(self.numbers, points)

    def values_at(self, points: Array) -> Array:
        """Reads only the ranges in which these points lie."""
        order = np.argsort(points)
        wanted = points[order]
        values = np.empty((len(self.numbers), len(points)), complex)
        for span in self.ranges():
            inside = slice(*np.searchsorted(wanted, [span.start, span.stop]))
            if inside.start < inside.stop:
                values[:, order[inside]] = self.values(span)[:, wanted[inside] - span.start]
        return values

    def claiming(self, paths: list[Path], overwrite: bool) -> AbstractContextManager[None]:
        inputs = self.placer.files
        if isinstance(self.holder, StoredResult):
            return claimed_files(paths, self.holder, overwrite, inputs)
        return claimed_files(paths, None, overwrite, [str(self.holder.path), *inputs])


def open_modes(options: dict[str, Any], console: Console) -> ModeSet:
    """As RESULT, --modes, --top, --shape and --points say."""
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
        holder = open_result(options["result"], console, options)
        count, fields = holder.solution.rank, holder.record.fields
        leading, select = holder.spectrum.mode.tolist(), holder.record.settings.reading.select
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
    placer = (
        Placer.with_points(options["points"], fields, select) if options["points"] else Placer()
    )
    return ModeSet(holder, fields, numbers, placer)
