"""The Python interface: the commands' engine, fed with arrays."""

from dataclasses import dataclass
from math import inf, prod

import numpy as np
from numpy.typing import ArrayLike

from sdmd_cli.core.arrays import Array, expand, precision_of, working_dtype
from sdmd_cli.core.solve.dmd import solve
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.spectrum import Spectrum, spectrum_of
from sdmd_cli.core.stream.basis import LARGEST_NORM, Basis
from sdmd_cli.core.stream.engine import DEFAULT_MAX_RANK, Engine, default_block_size
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.core.stream.storage import MemoryStorage
from sdmd_cli.core.team import Team
from sdmd_cli.core.tiles import allowed_cores
from sdmd_cli.errors import NotFiniteError, SdmdError, UsageError
from sdmd_cli.solving import RankRequest, SolveOptions


@dataclass(frozen=True)
class DMDResult:
    """x_t ≈ offset + Σ initial_j · modes_j · eigenvalues_jᵗ, as in modes.h5 and spectrum.csv."""

    eigenvalues: Array  # (r,)
    modes: Array  # (r, *snapshot shape), each of norm 1
    spectrum: Spectrum  # a record array with the columns of spectrum.csv
    initial: Array  # (r,)
    final: Array  # (r,)
    offset: Array | None  # snapshot shape; with center=True only
    singular_values: Array
    rank: int
    captured_energy: float


class StreamingDMD:
    """Dynamic mode decomposition of snapshots that arrive block by block.

    With n values in a snapshot, it holds about 2 · max_rank · n numbers however many snapshots
    come, and spends about 7 · max_rank · n flops on each.

    Args:
        max_rank: the POD directions kept. None keeps all, and then the result equals batch DMD.
        delays: extra time-shifted copies of the snapshot in the state.
        half_life: the age, in snapshots, at which a pair has half its weight.
        threads: by default, the cores that this process may use.
    """

    def __init__(
        self,
        max_rank: int | None = DEFAULT_MAX_RANK,
        *,
        delays: int = 0,
        half_life: float | None = None,
        threads: int | None = None,
    ) -> None:
        for name, value in [("max_rank", max_rank), ("half_life", half_life), ("threads", threads)]:
            if value is not None and not 0 < value < inf:
                raise UsageError(f"{name} must be positive or None, not {value}")
        if delays < 0:
            raise UsageError(f"delays must be 0 or more, not {delays}")
        self._max_rank, self._delays, self._half_life = max_rank, delays, half_life
        self._threads = threads or len(allowed_cores())
        self._engine: Engine | None = None
        self._storage: MemoryStorage
        self._shape: tuple[int, ...] = ()
        self._follows = False

    @property
    def n_snapshots(self) -> int:
        return self._engine.factor.n_snapshots if self._engine else 0

    @property
    def n_pairs(self) -> int:
        return self._engine.factor.n_pairs if self._engine else 0

    def update(self, block: ArrayLike, *, new_trajectory: bool = False) -> None:
        """Add snapshots (count, *shape) that follow the last one, unless `new_trajectory`."""
        (snapshots,) = self._admit(block)
        self._follows &= not new_trajectory
        size = default_block_size(self._max_rank)
        for start in range(0, len(snapshots), size):
            part = snapshots[start : start + size]
            linked = np.ones(len(part), bool)
            linked[0] = self._follows
            self._absorb(part, linked)
            self._follows = True

    def update_pairs(self, x: ArrayLike, y: ArrayLike) -> None:
        """Add pairs, each (count, *shape): y[i] is one step after x[i]."""
        if self._delays:
            raise UsageError("separate pairs have no history to delay; use update(), or delays=0")
        if np.shape(x) != np.shape(y):
            raise SdmdError(f"x has shape {np.shape(x)} but y has {np.shape(y)}")
        first, second = self._admit(x, y)
        size = default_block_size(self._max_rank) // 2
        for start in range(0, len(first), size):
            part = np.stack([first[start : start + size], second[start : start + size]], axis=1)
            self._absorb(part, np.tile([False, True], len(part)))
            self._follows = False

    def spectrum(
        self,
        rank: RankRequest = "auto",
        *,
        dt: float = 1.0,
        energy: float | None = None,
        method: str = "ls",
        center: bool = False,
    ) -> Spectrum:
        """The spectrum that `solve` would give, at a cost that does not depend on n."""
        return spectrum_of(
            self._solve(SolveOptions(rank, energy, method, center, delays=self._delays), dt)[0], dt
        )

    def solve(
        self,
        rank: RankRequest = "auto",
        *,
        dt: float = 1.0,
        energy: float | None = None,
        method: str = "ls",
        center: bool = False,
    ) -> DMDResult:
        """Decompose the snapshots so far; the options are the command's. Updates can go on."""
        solution, basis = self._solve(
            SolveOptions(rank, energy, method, center, delays=self._delays), dt
        )
        offset = solution.offset_coordinates
        return DMDResult(
            eigenvalues=solution.eigenvalues,
            modes=expand(solution.mode_coordinates, basis).reshape(-1, *self._shape),
            spectrum=spectrum_of(solution, dt),
            initial=solution.initial,
            final=solution.final,
            offset=None if offset is None else (offset @ basis).reshape(self._shape),
            singular_values=solution.singular_values,
            rank=solution.rank,
            captured_energy=solution.captured_energy,
        )

    def _solve(self, options: SolveOptions, dt: float) -> tuple[Solution, Array]:
        if not 0 < dt < inf:
            raise UsageError(f"dt must be positive, not {dt}")
        if self._engine is None:
            raise SdmdError("DMD needs at least two snapshots, but got none; call update() first")
        return solve(self._engine.factor, self._max_rank, options), self._storage.rows

    def _admit(self, *blocks: ArrayLike) -> list[Array]:
        """Check the whole of a call's input first, so that a refused call changes nothing."""
        arrays = [_checked(block) for block in blocks]
        shape = arrays[0].shape[1:]
        dtype = working_dtype(np.result_type(*arrays))
        precision = max(precision_of(array.dtype) for array in arrays)
        if self._engine is None:
            factor = Factor.empty(
                dtype,
                delays=self._delays,
                half_life=self._half_life,
                precision=precision,
                n_points=prod(shape),
            )
            self._storage = MemoryStorage(prod(shape), dtype, self._threads)
            basis = Basis(self._storage, Team())
            self._engine, self._shape = Engine(basis, factor, self._max_rank), shape
        if shape != self._shape:
            raise SdmdError(
                f"the snapshots have shape {shape}, but the earlier ones had {self._shape}; "
                "the first axis of a block counts snapshots, so pass one alone as x[None]"
            )
        factor = self._engine.factor
        factor.precision = max(factor.precision, precision)
        if dtype.kind == "c" and factor.is_real:
            self._storage.make_complex()
            factor.change_basis(np.eye(factor.size, dtype=dtype))
        return arrays

    def _absorb(self, snapshots: Array, linked: Array) -> None:
        assert self._engine is not None
        copy = np.array(snapshots, dtype=self._storage.dtype, order="C")
        self._engine.absorb(copy.reshape(len(linked), -1), linked)


def _checked(block: ArrayLike) -> Array:
    if np.ma.is_masked(block):
        raise SdmdError("the block has masked values; pass only the valid points")
    array = np.asarray(block)
    if array.dtype.kind not in "biufc" or array.ndim == 0 or 0 in array.shape[1:]:
        raise SdmdError(
            f"a block must be numbers of shape (snapshots, …), not {array.dtype} {array.shape}"
        )
    limit = LARGEST_NORM / (2 * prod(array.shape[1:]))
    for start in range(0, len(array), 32):
        part = array[start : start + 32]
        largest = np.abs(part).reshape(len(part), -1).max(axis=1).astype(float)
        if len(bad := np.flatnonzero(~(largest < limit))):
            raise NotFiniteError(
                f"snapshot {start + bad[0]} of the block holds NaN, infinity or values above "
                f"{limit:.0e}; nothing of this call was added"
            )
    return array
