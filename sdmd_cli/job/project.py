"""sdmd project: each mode's coefficient at every snapshot, and what the modes leave out."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import isclose
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.analysis.mode_files import POD, ModeFile, is_mode_file
from sdmd_cli.analysis.opening import open_result, open_run_of
from sdmd_cli.analysis.outputs import claimed_files, warn_of_other_formats
from sdmd_cli.analysis.result import StoredResult, StoredRun
from sdmd_cli.console import Console
from sdmd_cli.core.arrays import Array, adjoint, row_norms
from sdmd_cli.core.solve.evolution import Projector
from sdmd_cli.core.stream.basis import Basis, require_finite
from sdmd_cli.core.stream.basis_rows import BlockValues
from sdmd_cli.errors import UsageError
from sdmd_cli.run.rereading import Rereading
from sdmd_cli.run.resources.plan import Resources
from sdmd_cli.run.saved.metadata import InputOverrides, RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.store import Block, PointStore
from sdmd_cli.solving import Overrides
from sdmd_cli.sources.protocol import Contents
from sdmd_cli.storage.atomic import replacing
from sdmd_cli.storage.hdf5_output import new_hdf5

# Stored times are often rounded, so steps that differ by less are taken as equal.
DT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Projection:
    """One call of `project`."""

    given: InputOverrides
    output: Path
    overwrite: bool
    resources: Resources
    console: Console

    def onto(self, path: Path | None) -> None:
        """Project onto the modes of a result or of a POD file; by default the newest result's."""
        warn_of_other_formats(self.output, self.console)
        overrides = Overrides(memory=self.resources.memory)
        if path and is_mode_file(path):
            self._onto_pod(ModeFile(path))
        else:
            self._onto_dmd(open_result(path, self.console, overrides))

    def _onto_dmd(self, result: StoredResult) -> None:
        _check_modes(result, self.console)
        solution, projector = result.solution, Projector(result.solution)
        rereading = self._open_source(result)
        contents = rereading.source.contents
        if solution.delays:
            _warn_of_another_step(contents, result.metadata, self.console)
        with claimed_files([self.output], result, self.overwrite, contents.files):
            size, folder = result.factor.size, self.output.parent
            store = rereading.new_store(size, self.resources, folder, is_fixed=True)
            store.load(result.checkpoint)
            arrays = {"eigenvalues": solution.eigenvalues}
            with self._writing(result, arrays, solution.rank, complex) as append:

                def project_block(block: Block, values: BlockValues) -> None:
                    coordinates = _inner_products(values, store)
                    outside, _ = _energy_left_out(values, coordinates, store)
                    append(*projector.add(coordinates, outside, block.follows_previous))

                rereading.pass_over(store, project_block)
                append(*projector.finish())

    def _onto_pod(self, file: ModeFile) -> None:
        if file.format != POD:
            raise UsageError(
                f"{file.path} is from {file.format}, whose modes each hold at one frequency only; "
                "project takes a result, or a file of sdmd pod"
            )
        run, rank = open_run_of(file, self.console), file.n_modes
        rereading = self._open_source(run)
        inputs = [*rereading.source.contents.files, str(file.path)]
        with claimed_files([self.output], run, self.overwrite, inputs):
            store = rereading.new_store(rank + 1, self.resources, self.output.parent, is_fixed=True)
            store.set_basis(rank + 1, lambda points: _modes_and_mean(file, run, points))
            store.set_points(lambda points: PointState.load(run.checkpoint, points))
            overlaps = Basis(store, store.workspace.comm).overlaps()
            inverse = np.linalg.pinv(overlaps[:rank, :rank], hermitian=True)
            arrays = {"singular_values": file.arrays["singular_values"]}
            with self._writing(run, arrays, rank, run.factor.rows.dtype) as append:

                def project_block(_: Block, values: BlockValues) -> None:
                    products = _inner_products(values, store) - overlaps[rank]
                    coefficients = products[:, :rank] @ inverse
                    with_mean = np.hstack([coefficients, np.ones((len(values), 1))])
                    left_out, whole = _energy_left_out(values, with_mean, store)
                    append(coefficients, np.sqrt(left_out / np.where(whole > 0, whole, np.inf)))

                rereading.pass_over(store, project_block)

    def _open_source(self, run: StoredRun) -> Rereading:
        is_own_record = replace(self.given, missing=None, accept_fill=None) == InputOverrides()
        return Rereading(run.checkpoint, run.metadata, self.given, is_own_record, self.console)

    @contextlib.contextmanager
    def _writing(
        self, run: StoredRun, arrays: dict[str, Array], rank: int, dtype: Any
    ) -> Iterator[Callable[[Array, Array], None]]:
        """Write the output with `arrays`; provide a function that adds coefficients and errors."""
        with replacing(self.output) as temporary, new_hdf5(temporary) as (file, raw):
            file.attrs.update(format="sdmd projection", format_version=1, dt=run.metadata.dt or 1.0)
            file.update(arrays)
            datasets = (
                file.create_dataset(
                    "coefficients", (0, rank), dtype, maxshape=(None, rank), chunks=(64, rank)
                ),
                file.create_dataset("error", (0,), float, maxshape=(None,), chunks=(1024,)),
            )

            def append(coefficients: Array, errors: Array) -> None:
                for dataset, values in zip(datasets, (coefficients, errors), strict=True):
                    dataset.resize(len(dataset) + len(values), axis=0)
                    dataset[len(dataset) - len(values) :] = values
                raw.check()

            yield append


def _check_modes(result: StoredResult, console: Console) -> None:
    """Refuse, or warn of, DMD modes whose coefficients the snapshots do not determine."""
    solution = result.solution
    if solution.gains is not None and solution.delays:
        raise UsageError(
            "with --control and --delays a coefficient depends on the inputs to come, which "
            "project does not have; use sdmd reconstruct, or solve with --delays 0"
        )
    if solution.is_degenerate:
        cure = "; --method ls with --delays tells them apart"
        console.warn(
            "some modes have one shape, as those of a standing wave do, so a snapshot fixes only "
            f"the sum of their parts{'' if result.metadata.has_uneven_times else cure}"
        )


def _warn_of_another_step(contents: Contents, metadata: RunMetadata, console: Console) -> None:
    ours, theirs = metadata.stored_dt or metadata.dt, contents.dt
    if ours and theirs and not isclose(ours, theirs, rel_tol=DT_TOLERANCE):
        given, own = f"{theirs:g} {contents.time_unit}", f"{ours:g} {metadata.time_unit}"
        console.warn(
            f"{contents.label} has dt {given.strip()}, and the run {own.strip()}. With --delays a "
            "mode spans several of the run's steps, so the coefficients are wrong unless the two "
            "are equal"
        )


def _modes_and_mean(file: ModeFile, run: StoredRun, points: range) -> Array:
    """Return a POD's modes, and then its mean or zeros, weighted as the run's snapshots are."""
    mean = file.read_offset(points)
    rows = np.vstack([file.read_modes(points), np.zeros(len(points)) if mean is None else mean])
    multiplier = PointState.load(run.checkpoint, points).multiplier_with_mask()
    return np.asarray(np.where(multiplier == 0, 0, rows * multiplier))


def _inner_products(block: BlockValues, store: PointStore) -> Array:
    """Return each snapshot's inner product with each of the store's vectors."""
    size = store.size
    flops = 2 * len(block) * size
    return store.sweep(lambda rows, tile, _: tile @ adjoint(rows[:size]), flops, block)


def _energy_left_out(block: BlockValues, coordinates: Array, store: PointStore) -> Array:
    """Return the energy of each snapshot less these multiples of the vectors, and its own energy.

    The remainder is formed, as a difference of energies would lose half its digits.
    """
    size = store.size

    def energies(rows: Array, tile: Array, _: range) -> Array:
        remainder = tile - coordinates @ rows[:size]  # in double precision
        return np.square([row_norms(remainder), row_norms(tile.astype(remainder.dtype))])

    # With a size, the points' state is written too.
    found = store.sweep(energies, 2 * len(block) * size, block, size)
    require_finite(float(np.sqrt(found.max())))
    return found
