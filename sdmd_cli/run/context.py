"""The surroundings of a run, and what is settled and said in them before it streams."""

from dataclasses import dataclass, replace
from pathlib import Path

from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.sketch import DEFAULT_SKETCH_SIZE
from sdmd_cli.errors import Cancelled, UsageError
from sdmd_cli.quoting import quoted
from sdmd_cli.run.resources.disk import Disks, announce_plan
from sdmd_cli.run.resources.machine import default_memory
from sdmd_cli.run.resources.plan import Plan, Resources, Workload
from sdmd_cli.run.resources.planner import Planner
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.fingerprint import file_signature
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.saved.reopening import reopen_archive
from sdmd_cli.run.store import Workspace
from sdmd_cli.run.summary import reading_summary
from sdmd_cli.run.weights import largest_chunk
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import Contents, ReadOptions, Source
from sdmd_cli.stopping import STOP, stopped_by


@dataclass(frozen=True)
class Schedule:
    """When to save, to report and to give up waiting."""

    checkpoint_every: float = 300.0
    follow: bool = False
    idle_timeout: float | None = None
    every: int | None = None


@dataclass(frozen=True)
class RunContext:
    """Where a run writes, what it may use, and who takes part. All ranks make each call."""

    paths: ResultPaths
    resources: Resources
    schedule: Schedule
    console: Console
    comm: Communicator

    def open_source(
        self, reading: ReadOptions, dt: float | None, consumed: int = 0, saved: Path | None = None
    ) -> Source:
        """Open the inputs. The checkpoint at `saved` may spare looking into all files again."""
        is_live = reading.is_stream or self.schedule.follow
        if is_live and self.comm.size > 1:
            raise UsageError("--mpi reads finished files; it takes neither a pipe nor --follow")
        memory = self.resources.memory or default_memory(self.comm.on_this_node)[0]
        reading = replace(reading, dt_is_given=dt is not None, memory=memory)
        try:
            if saved and saved.exists() and not is_live:
                return reopen_archive(reading, saved)
            return open_source(
                reading,
                cancelled=STOP.is_set,
                follow=self.schedule.follow,
                idle_timeout=self.schedule.idle_timeout,
                consumed=consumed,
            )
        except Cancelled:
            rest = " before any snapshot came; run the same command again."
            raise stopped_by(STOP.reason(), rest) from None

    def file_signature(self, paths: list[str]) -> str:
        """Return the files' signature as rank 0 sees them."""
        return str(self.comm.gather(self.comm.on_root(lambda: file_signature(paths)))[0])

    def plan(
        self,
        contents: Contents,
        settings: StreamOptions,
        source: Source | None,
        held: int = 0,
        earlier_block_size: int | None = None,
    ) -> Plan:
        """Fit the run to its memory, with `held` basis vectors from an earlier checkpoint."""
        resources = self.resources if source else replace(self.resources, block_size=None)

        def make_planner() -> Planner:
            # A run that goes on has its mask and weights already.
            chunk = 0 if earlier_block_size else largest_chunk(settings)
            size = DEFAULT_SKETCH_SIZE if resources.sketch is None else resources.sketch
            size = min(size, contents.n_points)
            work = Workload(contents, settings, source, held, weights_chunk=chunk, sketch_size=size)
            return Planner(work, resources, self.comm)

        return self.comm.collective(make_planner).plan(earlier_block_size)

    def workspace(self) -> Workspace:
        scratch = Disks(self.paths, self.resources, self.comm, self.console).scratch
        return Workspace(scratch, self.comm, self.console)

    def say_what_is_read(self, contents: Contents, dt: float | None) -> None:
        self.console.say(f"Reading {reading_summary(contents, dt)}.")
        for note in contents.notes:
            self.console.tell(note)

    def adopt_plan(self, plan: Plan, contents: Contents, metadata: RunMetadata, held: int) -> None:
        """Refuse a plan for which the disks have no room; else say what it is."""
        disks = Disks(self.paths, self.resources, self.comm, self.console)
        work = Workload(contents, metadata.settings, basis_size=held)
        disks.require_room(work, plan, metadata.solving.rank)
        announce_plan(plan, disks.scratch, self.resources, self.console)
        self.console.detail(
            f"Plan: blocks of {plan.block_size}, {self.comm.size} × {plan.threads} threads, "
            f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.budget)} of memory."
        )

    def resume_command(self, options: str) -> str:
        """Return the command line that resumes this run with further `options`."""
        command = f"sdmd resume {quoted(self.paths.result_path)}{options}"
        return f"mpiexec -n {self.comm.size} {command} --mpi" if self.comm.size > 1 else command
