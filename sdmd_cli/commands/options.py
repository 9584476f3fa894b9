"""The options that several commands share, each defined once."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from sdmd_cli.columns import COLUMNS
from sdmd_cli.commands import values
from sdmd_cli.commands.values import DURATION, INTEGERS, POSITIVE, Parsed
from sdmd_cli.console import Console
from sdmd_cli.errors import UsageError
from sdmd_cli.solving import AMPLITUDES, METHODS, Overrides, parse_drop, parse_window

if TYPE_CHECKING:
    from sdmd_cli.analysis.saving import ModeOutput
    from sdmd_cli.run.saved.metadata import StreamOptions

Options = dict[str, Any]
Decorator = Callable[[Any], Any]
Instance = TypeVar("Instance")

PATH = click.Path(path_type=Path)
# Text that starts with a path, so that the shell completes it as one.
LOCATION = click.Path(readable=False)


class _Count(click.IntRange):
    """An integer with a lower bound, which --help does not repeat."""

    def _describe_range(self) -> str:
        return ""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = click.INT.convert(value, param, ctx)
        if not (self.min or 0) <= number <= 2**62:
            self.fail(f"{value!r}: give a whole number from {self.min} up", param, ctx)
        return number


class SectionedCommand(click.Command):
    """Lists its options under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(row)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def section(title: str) -> Callable[..., Decorator]:
    """Return a maker of options that --help lists under this heading."""
    kind = type("Option", (click.Option,), {"section": title})

    def option(*names: str, help: str, **settings: Any) -> Decorator:
        return click.option(*names, cls=kind, help=help, **settings)

    return option


def combined(*decorators: Decorator) -> Decorator:
    """Return one decorator that adds all these options, in this order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def count(least: int) -> Options:
    """Return the settings of an option that takes a whole number from `least` up."""
    return {"type": _Count(least), "metavar": "N"}


general = section("Options")
_input, _points, _state = section("Input"), section("Points"), section("Decomposition")
_solving, _printing = section("Solving (can be changed after the run)"), section("Printing")
_resources, _saving, _live = section("Resources"), section("Checkpoints"), section("Live data")

result = click.argument("result", type=PATH, required=False)
messages = combined(
    general("-q", "--quiet", is_flag=True, help="No messages but errors."),
    general("-v", "--verbose", is_flag=True, help="Also report the plan and timings."),
)
overwrite = general("--overwrite", is_flag=True, help="Replace existing output.")
modes = general("--modes", type=INTEGERS, help="Only these modes, by the spectrum's mode column.")

grid_shape = general(
    "--shape",
    type=Parsed("N,M,…", values.parse_shape),
    help="The grid of a field that was stored flattened.",
)


def output_file(metavar: str) -> Decorator:
    """Return the options -o, which is required, and --overwrite."""
    return combined(
        general("-o", "--output", type=PATH, required=True, metavar=metavar, help="File to write."),
        overwrite,
    )


dataset = _input(
    "-d",
    "--dataset",
    "datasets",
    multiple=True,
    metavar="NAME",
    help="A field: a dataset, a group of steps, or a pattern with *. Repeat to stack fields.",
)
time_axis = _input(
    "--time-axis",
    type=int,
    metavar="N",
    help="The axis that is time, in NumPy's order. [default: from metadata, else 0]",
)
times = _input(
    "--times", metavar="NAME", type=LOCATION, help="The dataset, attribute or file with the times."
)
dt = _input(
    "--dt",
    type=Parsed("X", values.parse_dt),
    help="Time between the archive's snapshots. [default: from metadata]",
)
_INDEX = {"type": int, "metavar": "N"}
start = _input("--start", **_INDEX, help="First snapshot, counted from 0.")
stop = _input("--stop", **_INDEX, help="Snapshot before which to end.")
skip_gaps = _input(
    "--skip-gaps", is_flag=True, default=None, help="Form no pair across an uneven step."
)
accept_fill = _input(
    "--accept-fill",
    is_flag=True,
    default=None,
    help="Read chunks that a Zarr store lacks as its fill value.",
)
raw = combined(
    _input(
        "--raw", type=Parsed("DTYPE", values.parse_raw_type), help="Standard input is bare values."
    ),
    _input(
        "--shape", type=Parsed("N,M,…", values.parse_shape), help="A snapshot's shape, for --raw."
    ),
)
reading = combined(
    dataset,
    time_axis,
    dt,
    times,
    start,
    stop,
    _input("--step", **count(1), default=1, help="Take every N-th snapshot."),
    _input(
        "--pairs", is_flag=True, help="Two inputs, X and Y; or one that holds x1, y1, x2, y2, …"
    ),
    _input("--trajectories", is_flag=True, help="Each input or file is a run of its own."),
    _input("--trajectory-axis", **_INDEX, help="The axis that counts separate runs."),
    skip_gaps,
    accept_fill,
    raw,
    _points(
        "--select", metavar="INDEX", help="A NumPy index into each snapshot, like '0,:,10:50'."
    ),
    _points(
        "--mask",
        multiple=True,
        metavar="FILE[:DATASET]",
        type=LOCATION,
        help="Nonzero at the points to keep.",
    ),
    _points(
        "--weights",
        multiple=True,
        metavar="FILE[:DATASET]|volume",
        type=LOCATION,
        help="Cell volumes, for the norm; volume takes them from the mesh.",
    ),
    _points(
        "--scale",
        multiple=True,
        type=Parsed("FIELD=X", values.parse_scale),
        help="A factor on one field's values, to balance stacked fields.",
    ),
)
missing = _points(
    "--missing",
    type=click.Choice(["error", "previous", "zero"]),
    help="What to put for values that are missing only now and then. [default: error]",
)

MAX_RANK = Parsed("K|none", values.count_or("none"))
state = combined(
    _state(
        "--max-rank",
        type=MAX_RANK,
        help="POD modes kept while streaming; none equals batch DMD. [default: 64, or 2 × rank]",
    ),
    _state(
        "--precision",
        type=click.Choice(["double", "single"]),
        help="Of the basis; single is faster, in half the memory. [default: double]",
    ),
    _state(
        "--sketch",
        type=Parsed("N|none", values.parse_sketch_size),
        help="Sums by which SPOD and tones see what compression drops. [default: 256]",
    ),
    _state("--half-life", type=POSITIVE, metavar="SNAPSHOTS", help="Forget the past this fast."),
)
RANK = Parsed("R|auto|all", values.count_or("auto", "all"))
FRACTION = Parsed("F", values.parse_fraction)
delays = _solving("--delays", **count(0), help="Time-shifted copies, for standing waves.")
center = _solving("--center/--no-center", default=None, help="Take the mean off first.")
choosing = combined(
    _solving("--window", type=Parsed("A:B", parse_window), help="Only these snapshots; : is all."),
    _solving(
        "--drop",
        type=Parsed("I,A:B|none", parse_drop),
        multiple=True,
        callback=lambda _, __, given: sum(given, ()) if given else None,
        help="Leave these snapshots out.",
    ),
)
rank = _solving(
    "--rank",
    type=RANK,
    help="Number of eigenvalues; a conjugate pair is two. [default: auto, or the run's]",
)
solving = combined(
    rank,
    _solving(
        "--energy",
        type=FRACTION,
        help="Instead, the lowest rank that holds this fraction of the energy.",
    ),
    _solving(
        "--method",
        type=click.Choice(METHODS),
        help="Least squares, total least squares, forward-backward, the optimized fit, or subspace "
        "identification for modes that noise drives.",
    ),
    center,
    delays,
    choosing,
    _solving("--exact/--no-exact", default=None, help="Exact modes, in place of projected ones."),
    _solving(
        "--amplitudes",
        type=click.Choice(AMPLITUDES),
        help="Take /initial from the first snapshot, or fit it to all. [default: first]",
    ),
    _solving(
        "--control",
        type=Parsed("FILE[:DATASET]|none", lambda text: "" if text == "none" else text),
        help="Known inputs; row t acts from snapshot t to t + 1.",
    ),
)
top = _printing("--top", **count(1), help="Only the first N rows. [default: all; in a table, 12]")
band = combined(
    _printing("--fmin", type=float, metavar="F", help="Lowest frequency."),
    _printing("--fmax", type=float, metavar="F", help="Highest frequency."),
)
form = _printing(
    "--format",
    type=click.Choice(["table", "csv", "json"]),
    help="[default: table on a terminal, else csv]",
)
printing = combined(
    top,
    _printing(
        "--sort",
        type=click.Choice(COLUMNS),
        metavar="COLUMN",
        help="Rising for mode, frequency and residual; else falling. [default: dominance]",
    ),
    band,
    form,
)
memory = _resources(
    "--memory",
    type=Parsed("SIZE", values.parse_size),
    help="Bound for the whole process, like 4G. [default: from the cgroup or the machine]",
)
history = _resources(
    "--history",
    type=Parsed("SIZE|none", lambda t: 0 if t.lower() == "none" else values.parse_size(t)),
    help="Bound on the disk space for each snapshot's coordinates. [default: 1G, or the run's]",
)
basis = combined(
    _resources(
        "--basis",
        type=click.Choice(["memory", "disk"]),
        help="Where the basis is kept. [default: in memory if it fits]",
    ),
    _resources(
        "--scratch",
        type=click.Path(path_type=Path, file_okay=False),
        metavar="DIR",
        help="Directory for a basis on disk. [default: that of the checkpoint or output]",
    ),
)
resources = combined(
    memory,
    basis,
    _resources(
        "--threads", **count(1), help="Compute threads. [default: the cores allowed, up to 16]"
    ),
    _resources("--block-size", **count(1), help="Snapshots per update. [default: planned]"),
)
rereading = combined(
    click.argument("inputs", nargs=-1, type=LOCATION, metavar="[--reread [INPUT...]]"),
    general(
        "--reread",
        is_flag=True,
        help="Read the archive again, or INPUT, for the whole shapes of the modes in -o.",
    ),
    resources,
)
job = combined(
    resources,
    history,
    _resources("--mpi", is_flag=True, help="Share the points among the ranks of mpiexec."),
    _saving("--checkpoint", type=PATH, help="Where to save. [default: DIR/checkpoint.h5]"),
    _saving(
        "--checkpoint-every", type=DURATION, default="5m", help="0s is every block. [default: 5m]"
    ),
    _saving("--max-time", type=DURATION, help="Save and exit with status 75 after this long."),
    _live("--follow", is_flag=True, help="Wait for new files, or for a SWMR file to grow."),
    _live("--idle-timeout", type=DURATION, help="End when nothing has come for this long."),
    _live("--every", **count(1), help="Print the spectrum as a JSON line every N snapshots."),
)


def build(kind: type[Instance], options: Options, **others: Any) -> Instance:
    """Make a dataclass from the options named like its fields; others keep their defaults."""
    names = [each.name for each in fields(kind)]  # type: ignore[arg-type]
    return kind(**given(options, *names) | others)


def given(options: Options, *names: str) -> Options:
    """Return those of the named options that were given."""
    return {name: options[name] for name in names if options.get(name) not in (None, ())}


def overrides_from(options: Options) -> Overrides:
    return Overrides(**{each.name: options.get(each.name) for each in fields(Overrides)})


def console_from(options: Options) -> Console:
    return Console(options["quiet"], options["verbose"])


def mode_output_from(options: Options) -> "ModeOutput | None":
    """Return where the modes go, if anywhere. A first argument that is an archive is INPUT."""
    from sdmd_cli.analysis.saving import ModeOutput
    from sdmd_cli.run.resources.plan import Resources
    from sdmd_cli.run.saved.locating import is_archive

    if options["inputs"] and not options["reread"]:
        raise UsageError(f"{options['inputs'][0]}: an INPUT goes with --reread")
    if options["reread"] and not options["output"]:
        raise UsageError("--reread gives the shapes in a file of modes; name one with -o")
    first = options["result"]
    if options["reread"] and first and is_archive(first):
        options.update(result=None, inputs=(str(first), *options["inputs"]))
    if not options["output"]:
        return None
    return build(ModeOutput, options, resources=build(Resources, options))


def settings_from(options: Options) -> "StreamOptions":
    """Return the options that shape a run's state; refuse those that contradict each other."""
    from sdmd_cli.core.stream.engine import DEFAULT_MAX_RANK
    from sdmd_cli.run.saved.metadata import StreamOptions
    from sdmd_cli.sources.protocol import ReadOptions

    asked = options["rank"] if isinstance(options.get("rank"), int) else 0
    max_rank = options["max_rank"] or max(DEFAULT_MAX_RANK, 2 * asked)
    if max_rank != "none" and asked > max_rank * ((options["delays"] or 0) + 1):
        raise UsageError(
            f"--rank {asked} is more than --max-rank {max_rank} keeps; raise --max-rank"
        )
    if options["pairs"] and options["delays"]:
        raise UsageError("--pairs are not a sequence in time, which --delays needs")
    if len(dict(options["scale"])) < len(options["scale"]):
        raise UsageError("--scale names a field twice")
    return build(
        StreamOptions,
        options,
        reading=build(ReadOptions, options),
        max_rank=None if max_rank == "none" else max_rank,
        max_rank_is_default=options["max_rank"] is None,
        scale=dict(options["scale"]),
    )
