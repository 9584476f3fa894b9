"""A format is one reader and one line in the table: the rules and the commands need no change."""

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from sdmd_cli.commands.group import cli
from sdmd_cli.sources.formats import table
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Group, Variable
from sdmd_cli.sources.selection import as_slice
from tests.cli import modes
from tests.reference import distance

PLANTED = np.array([0.98 * np.exp(0.4j), np.exp(1.1j)])
HOURS = 6.0 * np.arange(30)
FILL = -999.0
LAND = np.arange(20).reshape(4, 5) % 7 == 3
PATTERNS = np.random.default_rng(0).normal(size=(4, 5, 2, 2)) @ [1, 1j]
# Time is last, which only the dimension's scale tells.
SST = np.where(LAND[..., None], FILL, (PATTERNS @ PLANTED[:, None] ** np.arange(30)).real)


class MemoryVariable(Variable):
    def __init__(self, path, name, values, scales=(), **attributes):
        super().__init__(path, name, values.shape, values.dtype, attributes)
        self._values, self._scales = values, scales

    def scales(self):
        return self._scales or super().scales()

    def values(self):
        return self._values

    def open(self, files):
        return self

    def read(self, box, out):
        out[...] = self._values[tuple(map(as_slice, box))]


class MemoryReader(Reader):
    """The file says only which steps it stands for, as in `MEMORY 0 30`."""

    @staticmethod
    def recognises(path, head):
        return head.startswith(b"MEMORY") or Path(path, "steps").is_file()

    def __init__(self, path):
        super().__init__(path)
        text = (Path(path, "steps") if Path(path).is_dir() else Path(path)).read_text()
        steps = slice(*map(int, text.split()[1:]))
        clock = MemoryVariable(path, "/clock", HOURS[steps], units="hours since 2000-01-01")
        sst = MemoryVariable(path, "/sst", SST[..., steps], [[], [], [clock]], _FillValue=FILL)
        lon = MemoryVariable(path, "/lon", np.arange(5.0))
        self.root = Group({"clock": clock, "lon": lon, "sst": sst})


@pytest.mark.parametrize(
    ("files", "argument"),
    [
        ({"a.mem": "0 30"}, "a.mem"),
        ({"in/part1.mem": "12 30", "in/part2.mem": "0 12"}, "in"),
        ({"store/steps": "0 30"}, "store"),
        ({"in/store1/steps": "12 30", "in/store2/steps": "0 12"}, "in"),
    ],
    ids=["file", "files", "directory", "directories"],
)
def test_a_line_in_the_table_is_enough(files, argument, monkeypatch):
    for name, steps in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"MEMORY {steps}")
    line = table.Format("memory", f"{__name__}:MemoryReader", has_directories=True)
    monkeypatch.setattr(table, "FORMATS", [*table.FORMATS, line])

    arguments = ["run", argument, "--rank", "4", "--block-size", "7", "-o", "out"]
    done = CliRunner().invoke(cli, arguments, catch_exceptions=False)

    assert done.exit_code == 0, done.output
    result = modes("out")
    assert (result["dt"], result["n_pairs"]) == (6, 29)
    assert result["modes/sst"].shape == (4, *LAND.shape)
    assert (np.isnan(result["modes/sst"]) == LAND).all()
    assert distance(result["eigenvalues"], np.concatenate([PLANTED, PLANTED.conj()])) < 1e-9
