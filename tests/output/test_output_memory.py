"""plot and export under --memory."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sdmd_cli.commands.group import cli
from sdmd_cli.console import Console
from sdmd_cli.errors import SdmdError
from sdmd_cli.output import memory as output_memory
from sdmd_cli.output import selection
from tests.cli import command, modes, refused, sdmd

# A child's peak starts at its parent's size, so the parent has to be small.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_on(*shape):
    np.save("a.npy", np.random.default_rng(0).random(shape, np.float32))
    sdmd("run", "a.npy", "--rank", 3, "-q")


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read in kilobytes")
@pytest.mark.parametrize("output", ["m.vtu", "m.png"])
def test_the_amount_that_a_refusal_names_is_kept_to(output):
    run_on(5, 600, 700)
    line = ["export", "-o", output] if output == "m.vtu" else ["plot", "-o", output, "--top", 1]
    said = refused(*line, "--memory", "70M", says="--memory allows 70M").stderr
    assert not Path(output).exists()
    megabytes = int(re.search(r"needs (\d+)M", said)[1])
    measured = [sys.executable, "-c", MEASURE, *command(*line, "--memory", f"{megabytes}M")]
    peak = int(subprocess.check_output(measured)) / 1024
    assert megabytes / 2 < peak < megabytes


def test_the_default_limit_refuses_only_what_surely_cannot_fit(monkeypatch, capfd):
    run_on(5, 30, 40)
    monkeypatch.setattr(output_memory, "resident_bytes", lambda: 100 << 20)
    monkeypatch.setattr(output_memory, "default_memory", lambda _: (50 << 20, "the job's limit"))
    with pytest.raises(SdmdError, match="the job's limit allows 50M"):
        cli.main(["export", "-o", "m.nc"], standalone_mode=False)
    monkeypatch.setattr(output_memory, "default_memory", lambda _: (100 << 20, "the job's limit"))
    cli.main(["export", "-o", "m.nc"], standalone_mode=False)
    assert "may need up to" in capfd.readouterr().err


def test_values_do_not_depend_on_the_pieces(monkeypatch):
    run_on(5, 100)
    monkeypatch.setattr(selection, "PIECE_BYTES", 7 * 16 * 2)
    chosen = selection.select_modes(selection.ModeOptions(Path("a.sdmd"), (2, 0)), Console())
    (stored,) = (value for name, value in modes("a.sdmd").items() if name.startswith("modes/"))
    points = np.array([99, 3, 50, 3])
    np.testing.assert_allclose(chosen.values_at(points), stored[[2, 0]][:, points], atol=1e-14)
