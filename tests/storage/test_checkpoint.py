import json
import os
from dataclasses import asdict, fields, is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from sdmd_cli import SdmdError
from sdmd_cli.run.saved.schema import metadata_from_json, metadata_to_json
from sdmd_cli.solving import SolveOptions
from sdmd_cli.space.fields import CoordinateSource, Dimension, Labels
from sdmd_cli.storage.checkpoint import Checkpoint
from tests.cli import refused, save_h5, sdmd
from tests.reference import waves

PATH = Path("a.sdmd/checkpoint.h5")


@pytest.fixture(autouse=True)
def checkpoint(in_an_empty_directory):
    np.save("a.npy", waves(20, 30, noise=0.1))
    sdmd("run", "a.npy", "--max-rank", 2)


def contents():
    checkpoint = Checkpoint(PATH)
    arrays = [checkpoint.read(name, range(20)) for name in ("basis", "missing", "previous")]
    small = [np.asarray(value).tolist() for value in vars(checkpoint.factor).values()]
    small += [np.asarray(value).tobytes() for value in vars(checkpoint.log().open).values()]
    return checkpoint.metadata, small, [array.tobytes() for array in arrays]


def test_no_flipped_byte_changes_what_is_read():
    intact, expected, refusals = PATH.read_bytes(), contents(), 0
    positions = range(0, len(intact), 7)
    for position in positions:
        PATH.write_bytes(
            intact[:position] + bytes([intact[position] ^ 0x10]) + intact[position + 1 :]
        )
        try:
            assert contents() == expected  # the byte was padding
        except SdmdError as error:
            assert str(PATH) in str(error)
            refusals += 1
    assert refusals > len(positions) / 2


@pytest.mark.parametrize("name", ["points/basis", "factor/rows", "header", "history/log"])
def test_flipped_byte_is_refused_by_name(name):
    with h5py.File(PATH) as file:
        position = file[name].id.get_offset() + 100
    with PATH.open("r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, position)[0] ^ 1]), position)
    for arguments in ["resume", "a.sdmd"], ["info", "a.sdmd"], ["run", "a.npy", "--max-rank", 2]:
        refused(*arguments, says=[str(PATH), "damaged"])
    sdmd("run", "a.npy", "--overwrite")


def test_truncated_foreign_and_newer_checkpoints():
    with h5py.File(PATH, "r+") as file:
        file.attrs["format_version"] = 99
    refused("spectrum", "a.sdmd", says=[str(PATH), "newer"])
    os.truncate(PATH, 5000)
    refused("resume", "a.sdmd", says=[str(PATH), "truncated"])
    refused("resume", save_h5("other.h5", u=[1]), says=["other.h5", "not an sdmd checkpoint"])
    refused("spectrum", "a.npy", says=["a.npy", "not an HDF5 file"])
    refused("spectrum", "nowhere", says="no such file")


def test_every_field_of_the_record_is_stored():
    def marked(value):
        """The same nest of dataclasses, with a mark that no default equals at every leaf."""
        if isinstance(value, tuple) and value and is_dataclass(value[0]):
            return tuple(map(marked, value))
        if not is_dataclass(value):
            return "marked"
        return value if isinstance(value, SolveOptions) else with_marks(value)

    def with_marks(value):
        kept = ("geometry", "merged", "unselected", "memory")  # the last two are never stored
        names = [each.name for each in fields(value) if each.name not in kept]
        return replace(value, **{name: marked(getattr(value, name)) for name in names})

    record = metadata_from_json(Checkpoint(PATH).metadata)
    labels = Labels("", (Dimension(),), (CoordinateSource(Dimension(), "", "", ()),))
    record = with_marks(replace(record, fields=(replace(record.fields[0], labels=labels),)))
    stored = json.loads(json.dumps(metadata_to_json(record)))
    assert asdict(metadata_from_json(stored)) == asdict(record)
    assert stored["solving"].keys() == {each.name for each in fields(SolveOptions)}
