"""What `run` and `resume` settle and say before they stream: the plan, the room, the checks."""

from dataclasses import dataclass, replace

from sdmd_cli.analysis.result import Run
from sdmd_cli.analysis.solve import check_solving, fits_with_delays
from sdmd_cli.console import Console, bytes_text
from sdmd_cli.core.communicator import Communicator
from sdmd_cli.errors import UsageError
from sdmd_cli.run.loop import Schedule
from sdmd_cli.run.on_disk import Workspace
from sdmd_cli.run.resources.disk import Disks, announce_plan
from sdmd_cli.run.resources.plan import Plan, Resources, Workload
from sdmd_cli.run.resources.planner import Planner
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.summary import reading_summary
from sdmd_cli.run.weights import largest_chunk
from sdmd_cli.sources.protocol import Contents, Source


@dataclass(frozen=True)
class Preparation:
    """All workers make each call together."""

    resources: Resources
    schedule: Schedule
    console: Console
    comm: Communicator

    def takes_delays_from_history(self, settings: StreamOptions, contents: Contents) -> bool:
        """That spares turning a wide factor at every block, if the history is sure to fit."""
        if self.schedule.every or settings.half_life or not contents.n_snapshots:
            return False
        return all(
            self.comm.gather(fits_with_delays(settings, contents, self.resources, self.comm))
        )

    def bound_history(self, metadata: RunMetadata) -> None:
        if self.resources.history is not None:
            metadata.history_bound = self.resources.history

    def check(self, run: Run, total: int | None) -> None:
        """Before the hours of streaming, not after."""

        def check() -> None:
            flags = run.metadata.solving.needing_history(run.metadata.settings.delays)
            if flags and self.schedule.every:
                raise UsageError(
                    f"--every solves from the factor alone, and {flags[0]} needs the history; "
                    "ask for that after the run, with sdmd spectrum"
                )
            check_solving(run, total)

        self.comm.collective(check)

    def plan(
        self,
        contents: Contents,
        settings: StreamOptions,
        source: Source | None,
        held: int = 0,
        earlier_block_size: int | None = None,
    ) -> Plan:
        resources = self.resources if source else replace(self.resources, block_size=None)

        def make_planner() -> Planner:
            # A run that goes on has its mask and weights already.
            chunk = 0 if earlier_block_size else largest_chunk(settings)
            work = Workload(contents, settings, source, held, weights_chunk=chunk)
            return Planner(work, resources, self.comm)

        planner = self.comm.collective(make_planner)
        return planner.plan(earlier_block_size)

    def workspace(self, paths: ResultPaths) -> Workspace:
        scratch = Disks(paths, self.resources, self.comm, self.console).scratch
        return Workspace(scratch, self.comm, self.console)

    def introduce(self, contents: Contents, dt: float | None) -> None:
        self.console.say(f"Reading {reading_summary(contents, dt)}.")
        for note in contents.notes:
            self.console.tell(note)

    def take_up(
        self, plan: Plan, contents: Contents, metadata: RunMetadata, held: int, paths: ResultPaths
    ) -> None:
        """Check the disks for a plan, and say what it is."""
        disks = Disks(paths, self.resources, self.comm, self.console)
        work = Workload(contents, metadata.settings, basis_size=held)
        disks.require_room(work, plan, metadata.solving.rank)
        announce_plan(plan, disks.scratch, self.resources, self.console)
        self.console.detail(
            f"Plan: blocks of {plan.block_size}, {self.comm.size} × {plan.threads} threads, "
            f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.budget)} of memory."
        )
