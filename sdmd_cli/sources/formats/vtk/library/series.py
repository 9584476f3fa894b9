"""What each kind of input provides."""

from abc import ABC, abstractmethod
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.choice import NoFieldError, choose_fields
from sdmd_cli.sources.formats.vtk.layout import CENTERS, Key, Layout, Step
from sdmd_cli.sources.formats.vtk.library import fields
from sdmd_cli.sources.formats.vtk.library.binding import GHOST_NAMES, DamagedError, damaged
from sdmd_cli.sources.times import Times


class Series(ABC):
    """An open input, of one step or many."""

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
    def keys(self, step: int) -> list[Key]:
        """The arrays of a step, without reading them if that can be."""

    @abstractmethod
    def blocks(self, step: int, keys: list[Key]) -> list[Any]:
        """A step's data sets, with those of these arrays that they have."""

    def files(self, keys: list[Key]) -> list[str]:
        """The other files that these arrays and the mesh come from."""
        return []

    def label(self, step: int) -> str:
        return f"{self.path} at time {self.times.values[step]:.10g}" if self.times else self.path


# The worker with NumPy and VTK loaded, before it reads anything.
WORKER_BYTES = 110 << 20
MAX_DAMAGED = 3  # steps that are loaded in vain; the mesh itself may be at fault


def no_steps(path: str) -> SdmdError:
    return NoFieldError(f"{path} has no steps in time; give the output of a transient run")


def layouts_of(series: Series, wanted: tuple[str, ...]) -> list[Layout]:
    """Any steps may lack a field, and --start and --stop can only pass them by after the scan."""
    count, first, n_damaged = len(series.times or [0]), None, 0
    for step in dict.fromkeys([0, min(1, count - 1), count - 1, *range(count)]):
        try:
            return _layouts_at(series, step, wanted)
        except SdmdError as error:
            first, n_damaged = first or error, n_damaged + isinstance(error, DamagedError)
            if isinstance(error, UsageError) or not (wanted or isinstance(error, NoFieldError)):
                break
            if n_damaged == MAX_DAMAGED:
                break
    raise first or no_steps(series.path)


def own_blocks(series: Series, blocks: list[Any], holders: list[int]) -> list[int]:
    """Beside a volume, surfaces are its boundary, where values are set or interpolated."""
    if series.shares_points or len(holders) == 1:
        return holders
    dimensions = [fields.dimension_of(blocks[at]) for at in holders]
    highest = max(dimensions)
    return [at for at, each in zip(holders, dimensions, strict=True) if each == highest]


def carriers(series: Series, own: list[Any], key: Key) -> list[Any]:
    """The blocks whose values make up the field."""
    return own[:1] if series.shares_points and key.center == "Node" else own


def _chosen(path: str, keys: list[Key], wanted: tuple[str, ...]) -> dict[str, Key]:
    """A name that both points and cells have is given as in PointData/p."""
    keys = [key for key in dict.fromkeys(keys) if key.name not in GHOST_NAMES]
    if not keys:
        raise NoFieldError(f"{path} has no point or cell data; write it with its fields")
    names = [key.name for key in keys]
    long = {f"{CENTERS[key.center]}/{key.name}": key for key in keys}
    short = {full if names.count(key.name) > 1 else key.name: key for full, key in long.items()}
    # VTK joins Exodus's vel_x, vel_y and vel_z as vel_.
    for text in wanted:
        if text not in short and f"{text}_" in short:
            short[text] = short.pop(f"{text}_")
    chosen = []
    for text in wanted or choose_fields(path, list(short), ()):
        table = long if text.partition("/")[0] in CENTERS.values() else short
        try:
            chosen += [table[name] for name in choose_fields(path, list(table), (text,))]
        except SdmdError as error:
            raise NoFieldError(str(error)) from None
    if len(set(chosen)) < len(chosen):
        raise UsageError(f"--dataset names a field of {path} twice")
    called = {key: name.replace("/", "_") for name, key in short.items()}
    return {called[key]: key for key in chosen}


def _layouts_at(series: Series, step: int, wanted: tuple[str, ...]) -> list[Layout]:
    chosen, label = _chosen(series.path, series.keys(step), wanted), series.label(step)
    blocks = fields.without_ghosts(series.blocks(step, list(chosen.values())))
    loaded = sum(block.GetActualMemorySize() << 10 for block in blocks)
    if series.shares_points:  # each block has counted them
        shared = (b.GetPoints().GetActualMemorySize() + _node_kib(b) for b in blocks[1:])
        loaded -= sum(shared) << 10
    layouts: list[Layout] = []
    for name, key in chosen.items():
        if not (holders := fields.holders(blocks, key)):
            raise damaged(label, f"it has no numbers for {key.name}")
        taken = own_blocks(series, blocks, holders)
        own = [blocks[at] for at in taken]
        holding = carriers(series, own, key)
        values, space = fields.values_of(holding, key, label), fields.space_of(holding, key.center)
        # Its copies on either side of the pipe, and the cells' sizes.
        held = 3 * values.nbytes + 8 * prod(space)
        layouts.append(
            Layout(
                name,
                key,
                Step(series.kind, series.path, step),
                tuple(taken) if len(taken) < len(blocks) else (),
                fields.digest_of(own, series.shares_points),
                space,
                values.shape[1],
                np.dtype(np.float32) if series.is_single_precision else values.dtype,
                fields.axes_of(own, key.center),
                held + (0 if layouts else WORKER_BYTES + series.overhead * loaded),
            )
        )
        _describe(series, name, key, len(holding), len(taken), blocks)
        if series.regions and len(taken) > 1:
            counts = {series.regions[at]: fields.count_of(blocks[at], key.center) for at in taken}
            series.notes.append(_stacked_regions(name, counts))
    return layouts


def _stacked_regions(name: str, counts: dict[str, int]) -> Note:
    spans = zip(counts, pairwise(accumulate(counts.values(), initial=0)), strict=True)
    listed = ", ".join(f"{region} ({start}:{stop})" for region, (start, stop) in spans)
    return Note(f"{name} is stacked from the regions {listed}; --select takes one by its range")


def _node_kib(block: Any) -> int:
    return int(block.GetPointData().GetActualMemorySize())


def _describe(
    series: Series, name: str, key: Key, n_stacked: int, n_taken: int, blocks: list[Any]
) -> None:
    if n_taken < (n_blocks := sum(bool(fields.count_of(each, key.center)) for each in blocks)):
        series.notes.append(
            Note(
                f"{name} is read on {n_taken} of {n_blocks} blocks; the rest lack it, or have "
                "fewer dimensions"
            )
        )
    if key.center == "Node" and (n_stacked > 1 or series.kind in ("nek5000", "foam-decomposed")):
        series.notes.append(
            Note(
                f"a point of {name} counts once for each piece or element that has it; "
                "--weights volume evens that out"
            )
        )
