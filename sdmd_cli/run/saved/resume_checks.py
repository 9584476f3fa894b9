"""Before a run goes on: is this the same run, and the archive that it has read so far?"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from sdmd_cli.core.communicator import Communicator
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.errors import SdmdError
from sdmd_cli.quoting import quoted
from sdmd_cli.run.saved.directory import ResultPaths
from sdmd_cli.run.saved.fingerprint import digest, sum_over_ranks
from sdmd_cli.run.saved.locating import snapshots_in_modes
from sdmd_cli.run.saved.metadata import RunMetadata, StreamOptions
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.sources.chunk_layout import Pieces
from sdmd_cli.sources.protocol import ArchivePosition, Source
from sdmd_cli.stopping import STOP
from sdmd_cli.storage.checkpoint import Checkpoint
from sdmd_cli.storage.hdf5_output import root_text


def checkpoint_of_same_run(
    paths: ResultPaths,
    settings: StreamOptions,
    inputs_signature: str,
    points_signature: str,
    may_have_grown: bool,
) -> Checkpoint | None:
    """Return the checkpoint that this very run has left, or None; refuse that of another run."""
    if not paths.checkpoint.exists():
        if paths.is_occupied():
            raise SdmdError(
                f"{paths.directory} holds the results of another run; give --overwrite to "
                "replace them, sdmd resume to go on with that run, or another -o"
            )
        return None
    checkpoint = Checkpoint(paths.checkpoint)
    metadata = metadata_from_json(checkpoint.metadata)
    if checkpoint.has_history:  # any number of delays can be solved from it
        settings = replace(settings, delays=metadata.settings.delays)
    if metadata.merged:
        cause = "a merged result"
    elif differences := metadata.settings.differences(settings):
        cause = f"a run with other {' and '.join(differences)}"
        if differences == ["--delays"]:
            cause += ", and no history to take the delays from"
    elif settings.reading.is_stream:
        cause = "a run on a stream, which cannot be told from this one"
    elif points_signature != metadata.points_signature or (
        inputs_signature != metadata.inputs_signature and not may_have_grown
    ):
        cause = "a run whose input files have since changed in size or modification time"
    else:
        refuse_other_results(paths, metadata)
        return checkpoint
    raise SdmdError(
        f"{paths.result_path} holds {cause}. To go on with that run, use sdmd resume "
        f"{quoted(paths.result_path)}; to replace it, add --overwrite; or choose another -o"
    )


def refuse_later_results(paths: ResultPaths, saved: int, total: int | None) -> None:
    """Refuse to replace files that are from later in the run.

    The state that goes on has `saved` snapshots, and will end with `total`.
    """
    checkpoints = paths.existing_checkpoints()
    later = [(path, Checkpoint(path).factor.n_snapshots, saved) for path in checkpoints]
    if total is not None:
        later.append((paths.modes, snapshots_in_modes(paths.modes), total))
    for path, theirs, ours in later:
        if theirs > ours:
            raise SdmdError(
                f"{path} is from {theirs:,} snapshots of this run, and would be replaced by one "
                f"from {ours:,}; choose another -o, or use sdmd resume with --overwrite"
            )


def refuse_other_results(paths: ResultPaths, metadata: RunMetadata) -> None:
    """Refuse to replace the files of another run."""
    owners = {Checkpoint(path).metadata["run_id"] for path in paths.existing_checkpoints()}
    owners |= {root_text(paths.modes, "run_id")} - {None}
    if owners - {metadata.run_id} or (not owners and paths.is_occupied()):
        raise SdmdError(
            f"{paths.directory} holds the results of another run; give --overwrite to replace "
            "them, or another -o"
        )


def position_with_digest(
    source: Source, metadata: RunMetadata, pieces: Pieces, comm: Communicator
) -> ArchivePosition:
    """Return where the run starts in its archive, with the digest of the snapshot before that.

    `merge` checks a join by that digest.
    """
    position = source.contents.position
    if not position.follows_previous:
        return position
    try:
        digests = _read_digests(source, [range(-1, 0)], pieces, comm)
    except SdmdError:  # it may be what --start was given to avoid
        return replace(position, follows_previous=False)
    return replace(position, previous_digest=digests[-1])


def with_earlier_version_hint(error: SdmdError, result: Path) -> SdmdError:
    """Return the error, adding that the earlier sdmd that made `result` may have misread."""
    extended = SdmdError(
        f"{error}.\n{result} is from an earlier sdmd. If the files are unchanged, that version "
        "misread them, and the run has to start again; sdmd spectrum still shows what it found"
    )
    extended.on_all_workers = error.on_all_workers
    return extended


def require_same_archive(
    source: Source,
    metadata: RunMetadata,
    factor: Factor,
    pieces: Pieces,
    comm: Communicator,
    result: Path,
) -> None:
    """Refuse an archive that differs from what the run has read of it. All ranks call this."""
    if change := _describe_change(source, metadata, factor, pieces, comm):
        raise SdmdError(
            f"{source.contents.label} has changed since {result} was made from it: {change}. "
            "Give the original archive, or start again with sdmd run --overwrite"
        ).on_all_ranks()


def _describe_change(
    source: Source, metadata: RunMetadata, factor: Factor, pieces: Pieces, comm: Communicator
) -> str:
    """Say how the archive's shape, length, times or sampled values have changed; "" if not."""
    contents, done = source.contents, factor.n_snapshots
    before, now = list(metadata.shapes.values()), [field.shape for field in contents.fields]
    if before != now:
        return f"its snapshots have the shape {now[0] if len(now) == 1 else now}"
    if contents.dtype.kind != factor.rows.dtype.kind:
        return f"its values are {'real' if factor.rows.dtype.kind == 'c' else 'complex'}"
    if contents.n_snapshots is not None and contents.n_snapshots < done:
        stop = metadata.settings.reading.stop
        within = "" if stop is None else f" before --stop {stop}"
        return f"it has {contents.n_snapshots} snapshots{within}, and {done} were read"
    if metadata.settings.reading.is_stream:
        return ""
    n_pairs = contents.n_pairs(done, factor.delays)
    if contents.n_snapshots is not None and n_pairs != factor.n_pairs:
        return f"its times now give {n_pairs} pairs where there were {factor.n_pairs}"
    batches = [range(0, done, metadata.fingerprint["stride"])]
    if done - 1 not in batches[0]:
        batches.append(range(done - 1, done))
    found = _read_digests(source, batches, pieces, comm)
    for snapshot, expected in metadata.fingerprint["digests"]:
        if found.get(snapshot) != expected:
            return f"snapshot {metadata.number_in_archive(snapshot)} is different"
    return ""


def _read_digests(
    source: Source, batches: list[range], pieces: Pieces, comm: Communicator
) -> dict[int, int]:
    """Read these snapshots, each rank its own points, and return each snapshot's digest."""
    local_points = comm.local_points(source.contents.n_points)
    digests = dict.fromkeys(chain(*batches), 0)

    def digest_pieces() -> Iterator[None]:
        for batch in batches:
            for snapshots, points, rows in pieces.read(source, batch, local_points):
                for snapshot, values in zip(snapshots, rows, strict=True):
                    digests[snapshot] += digest(values, points.start)
                STOP.raise_if_overdue()
                yield

    deque(comm.in_step(digest_pieces()), 0)
    return sum_over_ranks(digests, comm)
