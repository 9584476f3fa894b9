"""Before a run goes on: is this the archive that it has read so far?"""

import numpy as np

from sdmd_cli.core.factor import Factor
from sdmd_cli.core.team import Team
from sdmd_cli.errors import SdmdError
from sdmd_cli.job.fingerprint import digest, summed
from sdmd_cli.job.place import Place
from sdmd_cli.job.record import RunRecord
from sdmd_cli.sources.protocol import Source


def require_same_archive(
    source: Source, record: RunRecord, factor: Factor, block_size: int, team: Team, place: Place
) -> None:
    def refuse(cause: str) -> SdmdError:
        error = SdmdError(
            f"{source.contents.label} has changed since {place.handle} was made from it: {cause}. "
            "Give the original archive, or start again with sdmd run --overwrite"
        )
        error.on_all_workers = True
        return error

    contents, done = source.contents, factor.n_snapshots
    before, now = list(record.shapes.values()), [field.shape for field in contents.fields]
    if before != now:
        raise refuse(f"its snapshots have the shape {now[0] if len(now) == 1 else now}")
    if contents.dtype != factor.rows.dtype:
        raise refuse(f"its values are {'real' if factor.rows.dtype.kind == 'c' else 'complex'}")
    if contents.n_snapshots is not None and contents.n_snapshots < done:
        raise refuse(f"it has {contents.n_snapshots} snapshots, and {done} were read")
    if record.settings.reading.is_stream:
        return
    found = summed(team.together(lambda: _reread(source, record, done, block_size, team)), team)
    for snapshot, expected in record.fingerprint["digests"]:
        if found.get(snapshot) != expected:
            raise refuse(f"snapshot {record.number_in_archive(snapshot)} is different")


def _reread(
    source: Source, record: RunRecord, done: int, block_size: int, team: Team
) -> dict[int, int]:
    share = team.share(record.n_points)
    sampled = range(0, done, record.fingerprint["stride"])
    batches = [sampled[at : at + block_size] for at in range(0, len(sampled), block_size)]
    buffer = np.empty((len(batches[0]), len(share)), source.contents.dtype)
    digests = {}
    for snapshots in [*batches, range(done - 1, done)]:
        count = source.read(snapshots, share, buffer)
        for snapshot, values in zip(snapshots, buffer[:count], strict=False):
            digests[snapshot] = digest(values, share.start)
    return digests
