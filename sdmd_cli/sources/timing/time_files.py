"""Times in a file of their own: `--times FILE[:DATASET]`, or a t.npy beside NPY snapshots."""

from dataclasses import replace
from math import prod
from pathlib import Path

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note
from sdmd_cli.sources.discovery.inputs import Input, without_extension
from sdmd_cli.sources.formats.hdf5.file import text_attribute
from sdmd_cli.sources.formats.hdf5.reader import Opener, read_whole
from sdmd_cli.sources.formats.refs import StoredField, Times, stored_times, with_times
from sdmd_cli.sources.mask_files import find_array
from sdmd_cli.sources.names import TIME_NAMES
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.timing.finder import MAX_TIMES

SIDECAR_NAMES = ("t", "time", "times")


def is_time_file(path: str) -> bool:
    return without_extension(path.rpartition("/")[2]) in SIDECAR_NAMES


def names_a_file(times: str | None) -> bool:
    return times is not None and Path(Input.parse(times).location).is_file()


def attach_time_file(stored: StoredField, options: ReadOptions) -> StoredField:
    first = stored.refs[0]
    given = options.times
    if given and not names_a_file(given):
        if first.name is None or first.is_snapshot:
            raise SdmdError(f"--times {given}: no such file, and {first.path} has no such dataset")
        return stored
    if not given and (first.name is not None or first.times):
        return stored
    beside = [str(Path(first.path).with_name(f"{name}.npy")) for name in SIDECAR_NAMES]
    path = given or next((each for each in beside if Path(each).is_file()), None)
    if path is None or Path(path) == Path(first.path):
        return stored
    try:
        times = _read_times(path)
        refs = with_times(stored.refs, times, options)
        if refs is None:
            raise SdmdError(
                f"the {len(times)} times in {path} match neither the number of arrays, "
                f"{len(stored.refs)}, nor an axis of {first.label}, of shape {first.shape}"
            )
    except SdmdError as error:
        if given:
            raise
        return replace(stored, notes=[*stored.notes, Note(f"{error}; they are not used")])
    files = [*stored.other_files, Input.parse(path).location]
    return replace(stored, refs=refs, other_files=files)


def _read_times(text: str) -> Times:
    ref = find_array(text, TIME_NAMES)
    is_vector = prod(ref.shape) == max(ref.shape, default=1) <= MAX_TIMES
    if ref.dtype.kind not in "iuf" or not is_vector:
        raise SdmdError(f"{ref.label}, of shape {ref.shape}, is not a vector of times")
    opener = Opener()
    units = text_attribute(opener.dataset(ref.path, ref.name), "units") if ref.name else ""
    values = read_whole(*opener.open(ref), ref.shape)
    return stored_times(values, ref.label, ref.dtype, units=units)
