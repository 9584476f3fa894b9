"""Opening the archive of a run that goes on, without opening each file that it has consumed."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.run.saved.fingerprint import file_signature
from sdmd_cli.run.saved.input_paths import with_absolute_paths
from sdmd_cli.run.saved.metadata import RunMetadata
from sdmd_cli.run.saved.schema import metadata_from_json
from sdmd_cli.sources.archive import Archive
from sdmd_cli.sources.discovery.catalog import Catalog
from sdmd_cli.sources.discovery.inputs import ConsumedFiles, Input
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import ReadOptions, Source
from sdmd_cli.sources.timing.segments import arrange
from sdmd_cli.storage.checkpoint import Checkpoint


def reopen_archive(reading: ReadOptions, checkpoint: Path) -> Source:
    """Open a run's archive again, skipping the consumed files if they are provably as before.

    Any doubt or error leads to the full listing, so that alone decides what is refused.
    """
    with suppress(SdmdError):
        if archive := _open_needed_files(reading, Checkpoint(checkpoint)):
            return archive
    return open_source(reading)


def _open_needed_files(reading: ReadOptions, checkpoint: Checkpoint) -> Archive | None:
    """Open only the files that the run still needs; return None if the rest may have changed."""
    metadata, factor = metadata_from_json(checkpoint.metadata), checkpoint.factor
    length, done = metadata.position.archive_length or 0, factor.n_snapshots
    # Without `n_expected` the run followed a writer, past the files in its signature.
    is_signed = metadata.n_expected and done and metadata.number_in_archive(done - 1) < length
    if not is_signed or metadata.merged or reading.pairs or checkpoint.may_have_misread:
        return None
    if not _is_read_alike(reading, metadata):
        return None
    positions = metadata.position.start + reading.step * np.arange(done)
    log = checkpoint.log()
    times = log.column("times") if log else np.full(done, np.nan)
    consumed = ConsumedFiles(length, np.full(length, np.nan), np.ones(length, bool))
    consumed.times[positions] = times
    consumed.is_needed[positions[:-1]] = False
    consumed.is_needed[positions[:: metadata.fingerprint["stride"]]] = True

    found = Catalog(reading, consumed=consumed).scan()
    arrangement = arrange(found, reading)
    archive = Archive(arrangement, found, reading)
    if not consumed.unopened:
        return archive
    contents = archive.contents
    appended = {ref.path for stored in found for ref in stored.refs[length:]}
    listed_times = contents.times_of(slice(done))
    is_as_before = (
        len(found[0].refs) >= length
        and consumed.are_in_place(arrangement, found)
        and file_signature(path for path in contents.files if path not in appended)
        == metadata.inputs_signature
        and contents.position.start == metadata.position.start
        and [each.shape for each in contents.fields] == list(metadata.shapes.values())
        and contents.dtype.kind == factor.rows.dtype.kind
        and (contents.dt, contents.is_uneven) == (metadata.stored_dt, metadata.is_uneven)
        and contents.n_pairs(done, factor.delays) == factor.n_pairs
        and (listed_times is None) == (metadata.start_time is None)
        and (listed_times is None or not log or np.array_equal(listed_times, times))
    )
    return archive if is_as_before else None


def _is_read_alike(reading: ReadOptions, metadata: RunMetadata) -> bool:
    """Return whether these options would list the same files as the run's did."""
    before, now = (
        metadata.settings,
        with_absolute_paths(replace(metadata.settings, reading=reading)),
    )
    datasets = {Input.parse(text).dataset for text in (*reading.inputs, *before.reading.inputs)}
    return (
        set(before.differences(now)) <= {"inputs", "--start", "--stop", "--skip-gaps"}
        and len(datasets) == 1
        and (reading.dt_is_given or not metadata.given_dt)
    )
