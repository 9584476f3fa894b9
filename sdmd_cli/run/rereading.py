"""A further pass over a source, with a finished run's mask and weights."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from sdmd_cli.console import Console
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.basis_rows import BlockValues
from sdmd_cli.core.tiles import single_threaded_blas
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import WarningNote
from sdmd_cli.run.missing import Masking, MissingValuesError
from sdmd_cli.run.passes import Pass
from sdmd_cli.run.resources.disk import announce_plan, require_scratch_room
from sdmd_cli.run.resources.machine import tune_allocator
from sdmd_cli.run.resources.plan import Resources, Workload
from sdmd_cli.run.resources.planner import Planner
from sdmd_cli.run.saved.input_paths import with_inputs
from sdmd_cli.run.saved.metadata import InputOverrides, RunMetadata
from sdmd_cli.run.saved.point_state import PointState
from sdmd_cli.run.saved.resume_checks import require_same_archive
from sdmd_cli.run.state import new_store
from sdmd_cli.run.store import Block, PointStore, Workspace, masked_values
from sdmd_cli.run.summary import reading_summary
from sdmd_cli.sources.factory import open_source
from sdmd_cli.space.comparison import require_like_fields
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.matrices import Scratch


class Rereading:
    """An open source whose snapshots are treated as a run treated its own.

    If it `is_own_record`, it has to hold the very snapshots that the run read, though `given` may
    name their new place. Otherwise it has to lie on the same points.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        metadata: RunMetadata,
        given: InputOverrides,
        is_own_record: bool,
        console: Console,
    ) -> None:
        self._checkpoint, self._console, self._is_own_record = checkpoint, console, is_own_record
        self._run = metadata
        reading = with_inputs(metadata.settings.reading, given.inputs)
        is_one_stretch = len(metadata.merged) < 2
        if not given.inputs and reading.is_stream:
            raise UsageError("this run read a pipe; name the INPUT that holds its snapshots")
        if not given.inputs and not is_one_stretch:
            raise UsageError("this result is not of one stored stretch; name the INPUT to read")
        if given.inputs and not (is_own_record and is_one_stretch):
            reading = replace(reading, start=None, stop=None, times=None, accept_fill=False)
        else:
            stop = metadata.number_in_archive(checkpoint.factor.n_snapshots)
            reading = replace(reading, start=metadata.position.start, stop=stop)
        reading = replace(reading, dt_is_given=True)
        self._settings = given.applied_to(replace(metadata.settings, reading=reading))
        self._has_ended = False
        tune_allocator()
        self.source = open_source(self._settings.reading, cancelled=lambda: self._has_ended)
        self._require_same_points()

    def new_store(
        self, n_rows: int, resources: Resources, folder: Path, is_fixed: bool
    ) -> PointStore:
        """Plan the pass, check the source, and return an empty store for `n_rows` vectors."""
        source, contents, console = self.source, self.source.contents, self._console
        factor, comm = self._checkpoint.factor, Communicator()
        max_rank = min(self._settings.max_rank or n_rows, n_rows)
        work = Workload(
            contents,
            replace(self._settings, max_rank=max_rank),
            source,
            n_rows,
            updates_factor=False,
        )
        plan = Planner(work, resources, comm).plan()
        self._say_what_is_read()
        workspace = Workspace(Scratch(resources.scratch or folder), comm, console)
        require_scratch_room(work, plan, workspace.scratch)
        announce_plan(plan, workspace.scratch, resources, console)
        source.prepare(plan.threads, plan.window)
        if self._is_own_record and not self._run.merged:
            metadata, path = replace(self._run, settings=self._settings), self._checkpoint.path
            require_same_archive(source, metadata, factor, plan.pieces, comm, path)
        dtype = self._run.basis_dtype(factor)
        return new_store(contents.n_points, dtype, plan, workspace, is_fixed)

    def pass_over(self, store: PointStore, work: Callable[[Block, BlockValues], None]) -> None:
        """Call `work` with each block's masked and weighted values, for it to sweep the store."""
        metadata = replace(
            self._run, settings=self._settings, position=self.source.contents.position
        )
        store.set_points(self._masked_as_the_run)
        try:
            with single_threaded_blas(), Pass(self.source, store).blocks() as blocks:
                for block in blocks:
                    masking = Masking(metadata, block.snapshots, Communicator(), may_set_mask=False)
                    with masked_values(store, block, masking) as values:
                        work(block, values)
        except MissingValuesError as error:
            raise SdmdError(f"{error}; see --missing") from None
        finally:
            self._has_ended = True

    def _masked_as_the_run(self, points: range) -> PointState:
        """Return a state in which the run's mask holds, whatever these data have at its points."""
        checkpoint, multiplier = self._checkpoint, None  # which spares a sweep over each block
        if "multiplier" in checkpoint.matrices or checkpoint.factor.n_points < checkpoint.n_points:
            multiplier = PointState.load(checkpoint, points).multiplier_with_mask()
        return PointState.fresh(multiplier, len(points), self.source.contents.dtype)

    def _require_same_points(self) -> None:
        contents, expected = self.source.contents, self._run.shapes
        shapes = [field.shape for field in contents.fields]
        if shapes != list(expected.values()):
            raise SdmdError(
                f"{contents.label} has snapshots of shape {shapes}, but the modes have "
                f"{list(expected.values())}; give data on the same points"
            )
        names = [field.name for field in contents.fields]
        if names != list(expected) and sorted(names) == sorted(expected):
            order = ", ".join(expected)
            raise SdmdError(f"the run has its fields in the order {order}; give them so")
        if contents.dtype.kind == "c" and self._checkpoint.factor.is_real:
            raise SdmdError(
                f"{contents.label} is complex, but the run was on real data; give real data"
            )

    def _say_what_is_read(self) -> None:
        """Describe the source, and warn of how another record's fields differ from the run's."""
        contents, console = self.source.contents, self._console
        if self._is_own_record and not contents.dt:
            contents = replace(contents, dt=self._run.dt, dt_origin="the run")
        console.say(f"Reading {reading_summary(contents, None)}.")
        if not self._is_own_record:
            unlike = require_like_fields(
                "the run", self._run.fields, contents.label, contents.fields
            )
            for note in [each for each in contents.notes if isinstance(each, WarningNote)] + unlike:
                console.tell(note)
