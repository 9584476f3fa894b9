"""Finding what was wrong with a block that could not be taken in, and saying so."""

import numpy as np

from sdmd_cli.core.team import Team
from sdmd_cli.errors import SdmdError
from sdmd_cli.job.saved.record import RunRecord
from sdmd_cli.job.streaming.blocks import Block
from sdmd_cli.sources.protocol import Source
from sdmd_cli.storage.hdf5_output import split_by_field


class MissingValuesError(SdmdError):
    """Values are missing now and then, which --missing can mend."""


def not_finite(block: Block, source: Source, record: RunRecord, team: Team) -> SdmdError:
    """The same error on every worker, for the first snapshot with NaN or infinity in any share."""
    sizes = [field.size for field in record.fields]
    parts = list(split_by_field(sizes, team.share(record.n_points)))
    counts = np.zeros((len(block.values), len(sizes), 2))
    for row, values in enumerate(block.values):
        for field, _, columns in parts:
            counts[row, field] = np.isinf(values[columns]).sum(), np.isnan(values[columns]).sum()
    counts = team.sum(counts)
    if not counts.any():
        return SdmdError(
            f"{source.locate(block.first, 0)} has values too large to square, from snapshot "
            f"{record.number_in_archive(block.first)} on; if they are meant, use --scale"
        )
    row, field, is_nan = (int(index) for index in np.argwhere(counts)[0])
    count = int(counts[row, field, is_nan])
    snapshot = record.number_in_archive(block.first + row)
    where = f"at {count} point{'s' * (count > 1)} of snapshot {snapshot}"
    label = source.locate(block.first + row, field)
    if record.settings.reading.raw:
        label += " (check that --raw names the right type)"
    if is_nan:
        return MissingValuesError(f"{label} has NaN or fill values {where}, valid before")
    return SdmdError(
        f"{label} has infinity {where}; end the record before it with --stop, or leave the "
        "points out with --mask"
    )


def appeared(count: int, block: Block, source: Source, record: RunRecord) -> SdmdError:
    last = block.first + len(block.values) - 1
    return MissingValuesError(
        f"{source.locate(0, 0)} has NaN or fill values at {count} point{'s' * (count > 1)} of "
        f"snapshot {record.number_in_archive(0)} that have values by snapshot "
        f"{record.number_in_archive(last)}, so they are not a fixed mask"
    )
