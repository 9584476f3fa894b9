"""`StreamingDMD`: the commands' engine, fed with arrays."""

import warnings
from dataclasses import replace
from math import ceil, prod
from os import PathLike
from typing import Any, Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from sdmd_cli.analysis.result import Result
from sdmd_cli.analysis.solve import solve_run
from sdmd_cli.api.arguments import as_path, choice, count, is_flag, positive, truth
from sdmd_cli.api.arrays import Snapshots, axis_number, blocks_of
from sdmd_cli.api.clock import Clock
from sdmd_cli.api.input_warnings import (
    sample_of,
    warning_of_layout,
    warning_of_lone_snapshots,
    warning_of_valid_range,
)
from sdmd_cli.api.options import Solving, applied
from sdmd_cli.api.places import Places, field_of
from sdmd_cli.api.released_pickles import provide_old_names
from sdmd_cli.api.result import DMDResult, dmd_result
from sdmd_cli.api.state import (
    absorb,
    expander,
    frozen_run,
    load_state,
    make_complex,
    new_state,
    save_state,
    state_as_bytes,
    state_from_bytes,
)
from sdmd_cli.core.arrays import Array, precision_of, working_dtype
from sdmd_cli.core.solve.diagnosis import has_nothing_below, loss_text, reaches_rounding
from sdmd_cli.core.solve.solution import Spectrum
from sdmd_cli.core.stream.engine import DEFAULT_MAX_RANK, default_block_size, tall_block_size
from sdmd_cli.core.stream.sketch import DEFAULT_SKETCH_SIZE
from sdmd_cli.core.tiles import allowed_cores, cut
from sdmd_cli.errors import SdmdError, SdmdWarning, UsageError
from sdmd_cli.run.saved.input_paths import with_inputs
from sdmd_cli.run.saved.metadata import DEFAULT_HISTORY_BOUND, RunMetadata, StreamOptions
from sdmd_cli.run.state import RunState
from sdmd_cli.solving import RankRequest
from sdmd_cli.sources.protocol import STANDARD_INPUT, Contents, ReadOptions
from sdmd_cli.space.fields import Field

provide_old_names()


class StreamingDMD:
    """Dynamic mode decomposition of snapshots that arrive block by block.

    With n values in a snapshot, it holds about 2 · max_rank · n numbers however many snapshots
    come, and spends about 7 · max_rank · n flops on each.

    Args:
        max_rank: the POD directions kept. None keeps all, and then the result equals batch DMD.
        delays: extra time-shifted copies of the snapshot in the state.
        half_life: the age, in snapshots, at which a pair has half its weight.
        threads: by default, the cores that this process may use.
        history: the bound in bytes on the history, in a temporary file. None keeps none.
        precision: "single" keeps the basis and the blocks so, which is faster, in half the memory.
        sketch: the sums of each snapshot by which SPOD and tones see what compression drops.
    """

    _sketch = DEFAULT_SKETCH_SIZE  # for pickles from before there was one

    def __init__(
        self,
        max_rank: int | None = DEFAULT_MAX_RANK,
        *,
        delays: int = 0,
        half_life: float | None = None,
        threads: int | None = None,
        history: int | None = DEFAULT_HISTORY_BOUND,
        precision: str = "double",
        sketch: int | None = DEFAULT_SKETCH_SIZE,
    ) -> None:
        if max_rank is not None:
            max_rank = count("max_rank", max_rank, 1, "a positive integer, or None to keep all")
        delays = count("delays", delays, 0, "0 or more")
        if half_life is not None:
            half_life = positive("half_life", half_life, "a positive number of snapshots, or None")
        if threads is not None:
            threads = ceil(positive("threads", threads, "a positive integer or None"))
        if history is not None:
            history = count("history", history, 0, "a number of bytes, such as 2**30, or None")
        self._sketch = count("sketch", sketch or 0, 0, "a positive integer, or None")
        precision = choice("precision", precision, ("double", "single"))
        # To the commands, its checkpoint is that of a run on a pipe.
        reading = ReadOptions((STANDARD_INPUT,), precision=precision)
        self._settings = StreamOptions(reading, max_rank, delays, half_life)
        self._threads, self._history = threads or len(allowed_cores()), history or 0
        self._state: RunState | None = None
        self._n_calls, self._may_hold_more = 0, False  # than single precision does
        self._first_block: Array | None = None  # a sample of it, until the second has come
        self._places, self._clock = Places(), Clock()

    def __repr__(self) -> str:
        shape = f" of shape {self._state.metadata.snapshot_shape}" if self._state else ""
        max_rank = self._settings.max_rank
        return f"<StreamingDMD: {self.n_snapshots:,} snapshots{shape}, max_rank={max_rank}>"

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes for copy and pickle, with the state as its checkpoint's bytes."""
        return vars(self) | {"_state": self._state and state_as_bytes(self._state)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self._state = saved["_state"] and state_from_bytes(saved["_state"], self._threads)

    @property
    def n_snapshots(self) -> int:
        return self._state.factor.n_snapshots if self._state else 0

    @property
    def n_pairs(self) -> int:
        return self._state.factor.n_pairs if self._state else 0

    def fit(self, array: Any, time_axis: int | str | None = None) -> Self:
        """Start afresh with all snapshots of an array, which is read block by block.

        It may be of NumPy, h5py, NetCDF, Zarr, dask or xarray. Time is its axis 0, unless
        `time_axis` gives another by number or name. Points that are always missing are masked.
        """
        if hasattr(array, "data_vars"):
            raise SdmdError(
                f"fit takes one variable of a Dataset, such as X[{next(iter(array), 'u')!r}]"
            )
        if not hasattr(array, "shape") or hasattr(array, "iloc"):  # a list, or a table
            array = Snapshots(array).as_masked()
        axis = axis_number(array, 0 if time_axis is None else time_axis)
        layout = warning_of_layout(array, tuple(array.shape), self._settings.delays, "fit")
        clock = Clock.of(array, axis)
        _warn(layout if time_axis is None else "")
        _warn(clock.warning_of_uneven_steps())
        size = self._block_size(array.shape[axis], array.shape[:axis] + array.shape[axis + 1 :])
        earlier, self._state = self._state, None
        try:
            out_of_range = ""
            for block in blocks_of(array, axis, size):
                if not out_of_range:
                    _warn(out_of_range := warning_of_valid_range(array, block))
                self._add(block, nan_is_mask=True, first=self.n_snapshots, size=size)
        except BaseException:
            self._state = earlier
            raise
        self._first_block, self._places, self._clock = None, Places.of(array, axis), clock
        self._name_field(array, axis)
        return self

    def update(self, block: ArrayLike, *, new_trajectory: bool = False) -> None:
        """Add snapshots (count, *shape) that follow the last one, unless `new_trajectory`."""
        snapshots, before = Snapshots(block), self._first_block
        if not is_flag(given := new_trajectory):
            new_trajectory = truth("new_trajectory", given)
            _warn(f"new_trajectory={given!r} is taken as {new_trajectory}; give True or False")
        if is_first := not self.n_snapshots:
            shape, delays = snapshots.values.shape, self._settings.delays
            _warn(warning_of_layout(block, shape, delays, "update"))
        elif before is not None and not new_trajectory:
            _warn(warning_of_lone_snapshots(before, sample_of(snapshots.values)))
        _warn(self._places.warning_for(places := Places.of(block)))
        clock = (Clock() if new_trajectory else self._clock).followed_by(Clock.of(block))
        _warn(clock.warning_of_uneven_steps(self.n_snapshots))
        _warn(warning_of_valid_range(block, snapshots))
        self._add(snapshots, starts_anew=bool(new_trajectory))
        self._places, self._clock = self._places.completed_by(places), clock
        if is_first:
            self._name_field(block, 0)
        self._first_block = sample_of(snapshots.values) if is_first else None

    def update_pairs(self, x: ArrayLike, y: ArrayLike) -> None:
        """Add pairs, each (count, *shape): y[i] is one step after x[i]."""
        if self._settings.delays:
            raise UsageError("separate pairs have no history to delay; use update(), or delays=0")
        first, second = Snapshots(x), Snapshots(y)
        if first.values.shape != second.values.shape:
            raise SdmdError(f"x has shape {first.values.shape} but y has {second.values.shape}")
        if not self.n_snapshots:
            _warn(warning_of_layout(x, first.values.shape, 0, "update_pairs"))
        _warn(warning_of_valid_range(x, first) or warning_of_valid_range(y, second))
        places = self._places.completed_by(of_x := Places.of(x))
        _warn(places.warning_for(of_x) or places.warning_for(Places.of(y)))
        state = self._admit([first, second], are_pairs=True)
        self._places, self._clock = places, Clock()
        for part in cut(range(len(first)), default_block_size(self._settings.max_rank) // 2):
            both = [
                each.rows(slice(part.start, part.stop), state.store.dtype)
                for each in (first, second)
            ]
            absorb(
                state,
                np.stack(both, axis=1).reshape(2 * len(part), -1),
                np.tile([False, True], len(part)),
            )
            state.metadata.has_ended_trajectory = True

    def spectrum(self, rank: RankRequest | None = None, **options: Unpack[Solving]) -> Spectrum:
        """Return the spectrum that `solve` would give, at a cost that does not depend on n."""
        return self._solve(rank, options).spectrum

    def solve(self, rank: RankRequest | None = None, **options: Unpack[Solving]) -> DMDResult:
        """Decompose the snapshots so far; the options are the command's. Updates can go on."""
        state = self._started()
        state.sketch_basis()
        return dmd_result(self._solve(rank, options), expander(state), is_lazy=False)

    def save(self, path: str | PathLike[str], *, dt: float | str | None = None) -> None:
        """Write the commands' checkpoint: to a file, or into a directory such as run.sdmd.

        An earlier checkpoint there is replaced, in one step. `dt` is kept for whoever opens it.
        """
        state = self._started()
        state.metadata = self._with_options(None, {"dt": dt})[0]
        save_state(state, as_path(path))

    @classmethod
    def load(cls, path: str | PathLike[str], *, threads: int | None = None) -> Self:
        """Go on from what `save` or a command wrote, with its mask, weights and options."""
        loaded = cls(threads=threads)
        loaded._state = state = load_state(as_path(path), loaded._threads)
        own = state.metadata.settings
        reading = replace(loaded._settings.reading, precision=own.reading.precision)
        loaded._settings = StreamOptions(reading, own.max_rank, own.delays, own.half_life)
        if len(fields := state.metadata.fields) == 1:
            loaded._places = Places.saved_in(fields[0])
        return loaded

    def _name_field(self, array: Any, time_axis: int) -> None:
        """Give the state's field the array's name, units and coordinates."""
        if self._state:
            metadata = self._state.metadata
            metadata.fields = (field_of(array, time_axis, metadata.snapshot_shape),)

    def _block_size(self, count: int, shape: tuple[int, ...]) -> int:
        tall = 0 if self._settings.half_life else tall_block_size(max(prod(shape), 1), count)
        return tall or default_block_size(self._settings.max_rank)

    def _started(self) -> RunState:
        """Return the state; refuse if no snapshot has come yet."""
        if self._state is None or not self.n_snapshots:
            raise SdmdError("DMD needs at least two snapshots, but got none; call update() first")
        return self._state

    def _with_options(
        self, rank: RankRequest | None, options: Solving
    ) -> tuple[RunMetadata, Array | None]:
        """Return the metadata and control under these options, where dt may name a coordinate."""
        state = self._started()
        metadata = state.metadata
        if isinstance(name := options.get("dt"), str):
            step, unit = self._clock.step_named(name)
            metadata = replace(metadata, given_dt=None, stored_dt=step, time_unit=unit)
            options = options | {"dt": None}
        return applied(metadata, state.control, rank, options)

    def _solve(self, rank: RankRequest | None, options: Solving) -> Result:
        state = self._started()
        if self._may_hold_more and reaches_rounding(state.factor, self._settings.max_rank):
            _warn(loss_text('use precision="double"'), 4)
        metadata, control = self._with_options(rank, options)
        if not metadata.dt:
            _warn(self._clock.warning_of_unused_step(), 4)
        run = frozen_run(state, metadata, control)
        return Result(**vars(run), solution=solve_run(run))

    def _add(
        self,
        snapshots: Snapshots,
        starts_anew: bool = False,
        nan_is_mask: bool = False,
        first: int = 0,
        size: int = 0,
    ) -> None:
        """Check snapshots and take them in, in blocks of `size`; errors count from `first`."""
        state = self._admit([snapshots], nan_is_mask=nan_is_mask, first=first)
        state.metadata.has_ended_trajectory |= starts_anew or not self.n_snapshots
        for part in cut(
            range(len(snapshots)), size or self._block_size(len(snapshots), snapshots.shape)
        ):
            follows_previous = np.ones(len(part), bool)
            follows_previous[0] = not state.metadata.has_ended_trajectory
            absorb(
                state,
                snapshots.rows(slice(part.start, part.stop), state.store.dtype),
                follows_previous,
            )
            state.metadata.has_ended_trajectory = False

    def _admit(
        self,
        blocks: list[Snapshots],
        are_pairs: bool = False,
        nan_is_mask: bool = False,
        first: int = 0,
    ) -> RunState:
        """Check all of a call's input, and return a state fit for it. A refusal changes nothing."""
        state, shape = self._state, blocks[0].shape
        dtype = working_dtype(
            np.result_type(*(each.values for each in blocks)), self._settings.reading.precision
        )
        precision = max(precision_of(each.stored_type) for each in blocks)
        if state and shape != state.metadata.snapshot_shape:
            raise SdmdError(
                f"the snapshots have shape {shape}, but the earlier ones had "
                f"{state.metadata.snapshot_shape}; the first axis of a block counts snapshots, so "
                "pass one alone as x[None]"
            )
        if state and state.metadata.merged:
            raise SdmdError("a merged result takes in no more snapshots; save new ones, and merge")
        missing = ignored = np.zeros(prod(shape), bool)
        if state and self.n_snapshots:
            points = state.store.part(state.store.local_points)[1]
            missing = points.missing
            ignored = ignored if points.multiplier is None else points.multiplier == 0
        elif len(blocks[0]) and (missing := blocks[0].missing_at_first(nan_is_mask)).all():
            raise SdmdError("every point of the first snapshot is masked or NaN; begin later")
        for each in blocks:
            may_have_gaps = bool(state and state.metadata.settings.missing != "error")
            each.require_usable(dtype, missing, ignored, may_have_gaps, first)
        if state is None:
            contents = Contents("", (Field("field", shape, shape),), dtype, precision)
            state = self._state = new_state(
                self._settings, contents, self._history, self._sketch, self._threads
            )
            self._n_calls, self._may_hold_more = 0, False
        self._n_calls += 1
        # Looking into the calls 1, 2, 4, 8, … costs little in all.
        if Contents("", (), dtype, precision).loses_digits and self._n_calls.bit_count() == 1:
            if len(blocks[0]) and not has_nothing_below(blocks[0].gram_root(), precision):
                self._may_hold_more = True
        reading = with_inputs(state.metadata.settings.reading, (STANDARD_INPUT,))
        reading = replace(reading, pairs=are_pairs and (reading.pairs or not self.n_snapshots))
        state.metadata.settings = replace(state.metadata.settings, reading=reading)
        state.factor.precision = max(state.factor.precision, precision)
        if dtype.kind == "c" and state.factor.is_real:
            make_complex(state)
        return state


def _warn(text: str, level: int = 3) -> None:
    """Give a warning with this text, if there is any, `level` calls up the stack."""
    if text:
        warnings.warn(text, SdmdWarning, stacklevel=level)
