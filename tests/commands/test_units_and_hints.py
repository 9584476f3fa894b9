"""Units in what people read, and the hints for a mistaken command line."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from sdmd_cli.console import bytes_text
from sdmd_cli.quoting import plural
from tests.cli import command, read_h5, refused, sdmd
from tests.sources.netcdf import WAVE, cf


@pytest.mark.parametrize(
    ("step", "units", "calendar", "shown"),
    [
        (876.6, "hours since 2000-01-01", "standard", ["1/hour", "years", "1.000"]),
        (36, "days since 2000-01-01", "360_day", ["1/day", "years", "1.000"]),
        (86400, "seconds since 2000-01-01", "standard", ["Hz", "days", "10.00"]),
        (86400, "s", "", ["Hz", "s", "8.640e+05"]),
    ],
)
def test_the_table_has_periods_in_a_fitting_unit(step, units, calendar, shown):
    cf("a.nc", step * np.arange(24), units, calendar=calendar)
    names, below, row = map(str.split, sdmd("run", "a.nc", "--format", "table").stdout.splitlines())
    assert [*below[:2], row[names.index("period")]] == shown
    (row,) = json.loads(sdmd("spectrum", "--format", "json").stdout)["spectrum"]
    assert row["period"] == pytest.approx(10 * step)


@pytest.mark.parametrize(
    ("count", "text"), [(1, "0.1K"), (1537, "1.6K"), (300 << 20, "300M"), (1000 << 20, "1G")]
)
def test_sizes_are_rounded_up(count, text):
    assert bytes_text(count) == text


def test_counted_nouns():
    assert [plural(n, "point") for n in (0, 1, 1200)] == ["0 points", "1 point", "1,200 points"]
    assert plural(2, "axis", "axes") == "2 axes"


def test_findings_carry_units():
    noise = np.random.default_rng(0).standard_normal((240, 5, 7))
    cf(
        "a.nc",
        876.6 * np.arange(240),
        "hours since 2000-01-01",
        np.tile(WAVE[:20], (12, 1, 1)) + noise,
    )
    assert "per hour (period 1.00 years)" in sdmd("run", "a.nc").stderr


def test_a_mistake_names_the_command_that_was_meant():
    np.save("my data.npy", WAVE)
    refused("my data.npy", "--dt", 2, says="sdmd run 'my data.npy' --dt 2", status=2)
    sdmd("run", "my data.npy", "-o", "out")
    for result in "out", "out/checkpoint.h5":
        refused("run", result, says=f"sdmd resume {result}")


def test_every_command_defaults_its_result_and_takes_modes_h5():
    np.save("a.npy", np.tile(WAVE[:20], (4, 1, 1)))
    sdmd("run", "a.npy", "--checkpoint", "elsewhere.h5")
    for verb in "resume", "spectrum", "tones", "info", "spod":
        assert sdmd(verb).stdout == sdmd(verb, "a.sdmd/modes.h5").stdout != ""
    for verb in "project", "pod", "reconstruct":
        sdmd(verb, "-o", "default.h5", "--overwrite")
        sdmd(verb, "a.sdmd/modes.h5", "-o", "named.h5", "--overwrite")
        np.testing.assert_equal(read_h5("default.h5"), read_h5("named.h5"))


def test_runs_as_a_module():
    line = [sys.executable, "-m", "sdmd_cli", "run", "nowhere.h5"]
    done = subprocess.run(line, capture_output=True, text=True)
    assert (done.returncode, "no such file" in done.stderr) == (1, True)


@pytest.mark.parametrize("words", ["run", "run a.h5 --mask", "spectrum --control", "resume x"])
def test_the_shell_completes_file_names(words):
    asked = {"COMP_WORDS": f"sdmd {words} ", "COMP_CWORD": str(len(words.split()) + 1)}
    environment = os.environ | asked | {"_SDMD_COMPLETE": "bash_complete"}
    assert subprocess.check_output(command(), env=environment, text=True) == "file,\n"
