"""An open input of any kind: finding its fields in one step, and reading them in any other."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.choice import NoFieldError
from sdmd_cli.sources.formats.vtk.layout import CENTERS, Key, Layout, Step, choose_arrays
from sdmd_cli.sources.formats.vtk.library import fields
from sdmd_cli.sources.formats.vtk.library.binding import GHOST_NAMES, DamagedError, damaged
from sdmd_cli.sources.times import Times

_WORKER_BYTES = 110 << 20  # with NumPy and VTK loaded, before it reads anything
_MAX_DAMAGED = 3  # steps that are loaded in vain; the mesh itself may be at fault


class Series(ABC):
    """An open input, of one step or many. Each kind of input is a subclass."""

    kind: str
    times: Times | None = None
    shares_points = False  # every block has all points, and its own cells
    is_single_precision = False  # as stored, though VTK hands out doubles
    regions: tuple[str, ...] = ()  # the names of the blocks that were loaded last, if they have any
    overhead = 3  # the memory that its reader takes, over that of what it hands out

    def __init__(self, path: str) -> None:
        self.path = path
        self.notes: list[Note] = []

    @abstractmethod
    def list_arrays(self, step: int) -> list[Key]:
        """Return the names of a step's arrays, if possible without reading them."""

    @abstractmethod
    def load_blocks(self, step: int, keys: list[Key]) -> list[Any]:
        """Return a step's data sets, with those of these arrays that they have."""

    def other_files(self, keys: list[Key]) -> list[str]:
        """Return the files besides `path` that these arrays and the mesh come from."""
        return []

    def label(self, step: int) -> str:
        """Return what messages call the step."""
        return f"{self.path} at time {self.times.values[step]:.10g}" if self.times else self.path

    def find_layouts(self, wanted: tuple[str, ...]) -> list[Layout]:
        """Return how the fields that --dataset names lie on the mesh, in a step that has them.

        Any steps may lack a field, and --start and --stop can only pass them by after the scan.
        """
        count = len(self.times) if self.times else 1
        first_error, n_damaged = None, 0
        for step in dict.fromkeys([0, min(1, count - 1), count - 1, *range(count)]):
            try:
                return self._layouts_at(step, wanted)
            except SdmdError as error:
                first_error = first_error or error
                n_damaged += isinstance(error, DamagedError)
                others_may_differ = wanted or isinstance(error, NoFieldError)
                if isinstance(error, UsageError) or not others_may_differ:
                    break
                if n_damaged == _MAX_DAMAGED:
                    break
        raise first_error or no_steps(self.path)

    def read_field(self, step: int, blocks: list[Any], layout: Layout) -> Array:
        """Return a field's values in a step's blocks. Raise unless they lie as `layout` says."""
        key, label = layout.key, self.label(step)
        holders = fields.blocks_with(blocks, key)
        filled = {at for at, block in enumerate(blocks) if fields.count_places(block, key.center)}
        if not holders or filled.intersection(layout.blocks or filled).difference(holders):
            raise SdmdError(
                f"{label} lacks all or part of the field {key.name}; write it again in full, or "
                "leave that step out with --start or --stop"
            )
        own = [blocks[at] for at in self._without_boundaries(blocks, holders)]
        stacked = self._blocks_to_stack(own, key)
        space = fields.spatial_shape(stacked, key.center)
        if space != layout.space or fields.mesh_digest(own, self.shares_points) != layout.digest:
            what = "cells" if key.center == "Cell" else "points"
            how = f"{key.name} is on {prod(space):,} {what} and not on {prod(layout.space):,}"
            if prod(space) == prod(layout.space):
                how = "its points move or are numbered anew"
            raise SdmdError(
                f"the mesh changes in {label}: {how}, but DMD needs the same mesh in every "
                "snapshot; resample the steps onto one mesh, or end the record before with --stop"
            )
        values = fields.values_of(stacked, key, label)
        if (count := values.shape[1]) != layout.components:
            raise SdmdError(
                f"{label} has {count} components of {key.name}, but the steps before have "
                f"{layout.components}; write it again, or leave that step out with --start or "
                "--stop"
            )
        return values.reshape(layout.shape)

    def _without_boundaries(self, blocks: list[Any], holders: list[int]) -> list[int]:
        """Drop the `holders` of fewer dimensions, where values are only set or interpolated."""
        if self.shares_points or len(holders) == 1:
            return holders
        dimensions = [fields.dimension_of(blocks[at]) for at in holders]
        highest = max(dimensions)
        return [at for at, each in zip(holders, dimensions, strict=True) if each == highest]

    def _blocks_to_stack(self, own: list[Any], key: Key) -> list[Any]:
        """Return those of a field's blocks whose values make it up: shared points count once."""
        return own[:1] if self.shares_points and key.center == "Node" else own

    def _choose_arrays(self, step: int, wanted: tuple[str, ...]) -> dict[str, Key]:
        """Return the step's arrays that --dataset chooses, each under the name of its field."""
        keys = [key for key in self.list_arrays(step) if key.name not in GHOST_NAMES]
        arrays = {f"{CENTERS[key.center]}/{key.name}": key for key in keys}
        try:
            chosen = choose_arrays(self.path, list(arrays), wanted)
        except SdmdError as error:
            if isinstance(error, UsageError) or not wanted:
                raise
            raise NoFieldError(str(error)) from None
        return {name: arrays[array] for name, array in chosen.items()}

    def _layouts_at(self, step: int, wanted: tuple[str, ...]) -> list[Layout]:
        """Load a step, and return how each chosen field lies on its mesh."""
        chosen, label = self._choose_arrays(step, wanted), self.label(step)
        blocks = fields.without_ghosts(self.load_blocks(step, list(chosen.values())))
        loaded_kib = sum(block.GetActualMemorySize() for block in blocks)
        if self.shares_points:  # each block has counted them
            shared = (part for b in blocks[1:] for part in (b.GetPoints(), b.GetPointData()))
            loaded_kib -= sum(part.GetActualMemorySize() for part in shared)
        layouts: list[Layout] = []
        for name, key in chosen.items():
            if not (holders := fields.blocks_with(blocks, key)):
                raise damaged(label, f"it has no numbers for {key.name}")
            taken = self._without_boundaries(blocks, holders)
            own = [blocks[at] for at in taken]
            stacked = self._blocks_to_stack(own, key)
            values = fields.values_of(stacked, key, label)
            # Its copies on either side of the pipe, and the cells' sizes.
            held = 3 * values.nbytes + 8 * len(values)
            if not layouts:
                held += _WORKER_BYTES + self.overhead * (loaded_kib << 10)
            layouts.append(
                Layout(
                    name,
                    key,
                    Step(self.kind, self.path, step),
                    tuple(taken) if len(taken) < len(blocks) else (),
                    fields.mesh_digest(own, self.shares_points),
                    fields.spatial_shape(stacked, key.center),
                    values.shape[1],
                    np.dtype(np.float32) if self.is_single_precision else values.dtype,
                    fields.axes_of(own, key.center),
                    held,
                )
            )
            self.notes += map(Note, self._describe_stacking(name, key, blocks, taken))
        return layouts

    def _describe_stacking(
        self, name: str, key: Key, blocks: list[Any], taken: list[int]
    ) -> Iterator[str]:
        """Yield what a user should know of how a field is put together from the `taken` blocks."""
        counts = [fields.count_places(block, key.center) for block in blocks]
        if len(taken) < (n_blocks := np.count_nonzero(counts)):
            yield (
                f"{name} is read on {len(taken)} of {n_blocks} blocks; the rest lack it, or have "
                "fewer dimensions"
            )
        has_pieces = len(taken) > 1 and not self.shares_points
        if key.center == "Node" and (has_pieces or self.kind in ("nek5000", "foam-decomposed")):
            yield (
                f"a point of {name} counts once for each piece or element that has it; "
                "--weights volume evens that out"
            )
        if self.regions and len(taken) > 1:
            sizes = {self.regions[at]: counts[at] for at in taken}
            spans = zip(sizes, pairwise(accumulate(sizes.values(), initial=0)), strict=True)
            listed = ", ".join(f"{region} ({start}:{stop})" for region, (start, stop) in spans)
            yield f"{name} is stacked from the regions {listed}; --select takes one by its range"


def no_steps(path: str) -> SdmdError:
    """Return the error for an input that lists no times."""
    return NoFieldError(f"{path} has no steps in time; give the output of a transient run")
