"""Checkpoints that format 1 made of archives which it misread. Never rewrite these files."""

import shutil
from pathlib import Path

import pytest

from tests.cli import refused, sdmd, table


@pytest.fixture(autouse=True)
def released(in_an_empty_directory):
    shutil.copytree(Path(__file__).parent / "v1_misread", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("axis", "the shape (6,)"), ("values", "snapshot 0 is different"), ("part", "parts of space")],
)
def test_it_opens_and_says_why_it_cannot_go_on(name, cause):
    checkpoint = f"{name}.checkpoint.h5"
    inputs = ["part0.h5", "part1.h5"] if name == "part" else [f"{name}.h5"]
    before = Path(checkpoint).read_bytes()
    assert len(table(sdmd("spectrum", checkpoint).stdout)["frequency"])
    refused("resume", checkpoint, *inputs, "-o", "out", says=[cause, "earlier sdmd"])
    assert Path(checkpoint).read_bytes() == before


def test_it_goes_on_with_the_times_that_were_missed():
    assert table(sdmd("spectrum", "times.checkpoint.h5").stdout)["frequency"] == pytest.approx(0.1)
    done = sdmd("resume", "times.checkpoint.h5", "times.h5", "--stop", 16, "-o", "out")
    assert "took dt as 1; the times give 0.25" in done.stderr
    assert table(done.stdout)["frequency"] == pytest.approx(0.4)
