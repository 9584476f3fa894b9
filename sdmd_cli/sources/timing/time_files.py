"""Times in a file of their own: `--times FILE[:DATASET]`, or a t.npy beside NPY snapshots."""

from dataclasses import replace
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.lookup import find_array, split_location
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.reader import ArrayRef, StoredField
from sdmd_cli.sources.formats.table import directory_format
from sdmd_cli.sources.names import TIME_NAMES, without_extension
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.matching import with_times
from sdmd_cli.sources.timing.values import cannot_fit, fitting_counts, read_times

SIDECAR_NAMES = ("t", "time", "times")


def is_time_file(path: str) -> bool:
    return without_extension(path.rpartition("/")[2]) in SIDECAR_NAMES


def names_a_file(times: str | None) -> bool:
    if times is None:
        return False
    path, _ = split_location(times)
    return directory_format(path) is not None if Path(path).is_dir() else Path(path).is_file()


def attach_time_file(stored: StoredField, options: ReadOptions) -> StoredField:
    first = stored.refs[0]
    given = options.times
    if given and not names_a_file(given):
        if not first.reader.has_names or first.is_snapshot:
            raise SdmdError(f"--times {given}: no such file, and {first.path} has no such dataset")
        return stored
    if not given and (first.reader.has_names or first.times):
        return stored
    beside = [str(Path(first.path).with_name(f"{name}.npy")) for name in SIDECAR_NAMES]
    path = given or next((each for each in beside if Path(each).is_file()), None)
    if path is None or Path(path) == Path(first.path):
        return stored
    try:
        refs = _with_times_from(path, stored.refs, options)
    except SdmdError as error:
        if given:
            raise
        return replace(stored, notes=[*stored.notes, Note(f"{error}; they are not used")])
    files = [*stored.other_files, split_location(path)[0]]
    return replace(stored, refs=refs, other_files=files)


def _with_times_from(text: str, refs: list[ArrayRef], options: ReadOptions) -> list[ArrayRef]:
    ref = find_array(text, TIME_NAMES)
    variable = OpenFiles().variable(ref)
    count = variable.size
    if not cannot_fit(variable, fitting_counts(refs)):
        if (times := read_times(variable, ref.label, options.memory)) is None:
            raise SdmdError(f"{ref.label}, of shape {ref.shape}, is not a vector of times")
        if timed := with_times(refs, times, options):
            return timed
        count = len(times)
    raise SdmdError(
        f"the {count} times in {text} match neither the number of arrays, {len(refs)}, nor an "
        f"axis of {refs[0].label}, of shape {refs[0].shape}"
    )
