import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from sdmd_cli import SdmdError
from sdmd_cli.commands.group import cli
from sdmd_cli.run.saved.metadata import StreamOptions
from tests.cli import modes, refused, save_h5, sdmd
from tests.reference import batch_eigenvalues, dense_dmd, distance, pairs_of, waves

DATA = waves(150, 120, noise=0.05)
EXACT = ["--max-rank", "none", "--rank", 7]


def stretches(edges, *arguments):
    for start, stop in pairwise(edges):
        sdmd("run", "a.h5", "--start", start, "--stop", stop, "-o", start, *arguments)


@pytest.mark.parametrize(
    "arguments", [[], ["--delays", 2], ["--step", 2], ["--skip-gaps"]], ids=str
)
def test_stretches_in_any_order_equal_the_whole(arguments):
    months = np.cumsum(np.resize([31, 28, 31, 30], 120)) + 90 * (np.arange(120) >= 40) * (
        "--skip-gaps" in arguments
    )
    save_h5("a.h5", u=DATA, t=months)
    sdmd("run", "a.h5", *EXACT, *arguments, "-o", "whole")
    stretches([0, 40, 70, 120], *EXACT, *arguments)
    sdmd("merge", 70, 0, 40, "-o", "merged")
    whole, merged = modes("whole"), modes("merged")
    assert (merged["n_pairs"], merged["n_snapshots"]) == (whole["n_pairs"], whole["n_snapshots"])
    for name in "eigenvalues", "modes/u", "initial", "final", "dt":
        np.testing.assert_allclose(merged[name], whole[name], rtol=0, atol=1e-9, err_msg=name)


def test_merging_merges_with_compression():
    save_h5("a.h5", u=DATA)
    stretches([0, 40, 70, 120], "--max-rank", 16)
    sdmd("merge", 0, 40, "-o", "early")
    sdmd("merge", 70, "early", "-o", "merged")
    sdmd("resume", "merged", "--rank", 7)
    assert (modes("merged")["n_pairs"], modes("merged")["max_rank"]) == (119, 16)
    assert distance(modes("merged")["eigenvalues"], batch_eigenvalues(DATA, 7)) < 1e-3
    sdmd("merge", 0, 70, "-o", "holed")
    refused("merge", "holed", 40, "-o", "out", says="original runs")
    refused("merge", 0, 40, "-o", "merged", says="--overwrite")
    refused("merge", 0, 40, "-o", 0, "--overwrite", says="would replace")


def test_different_archives_are_separate_trajectories():
    for name, part in ("a", DATA[:50]), ("b", DATA[50:]):
        sdmd("run", save_h5(f"{name}.h5", u=part), *EXACT)
    sdmd("merge", "a.sdmd", "b.sdmd", "-o", "merged")
    expected = dense_dmd(*pairs_of(DATA[:50], DATA[50:]), 7).eigenvalues
    assert distance(modes("merged")["eigenvalues"], expected) < 1e-9


@pytest.mark.parametrize(
    ("arguments", "says"),
    [
        (["a.h5", "--start", 59], "overlap"),
        (["copy.h5", "--stop", 60], "overlap"),
        (["a.h5", "--start", 60, "--select", ":100"], "fields"),
        (["a.h5", "--start", 60, "--mask", "keep.npy"], "masks"),
        (["a.h5", "--start", 60, "--scale", "u=2"], "weights"),
        (["a.h5", "--start", 60, "--dt", 1.01], "dt"),
        (["a.h5", "--start", 60, "--delays", 1], "--delays"),
        (["a.h5", "--start", 60, "--half-life", 9], "--half-life"),
    ],
    ids=str,
)
def test_unlike_runs_are_refused(arguments, says):
    shutil.copy(save_h5("a.h5", u=DATA, t=np.arange(120)), "copy.h5")
    np.save("keep.npy", np.arange(150))
    sdmd("run", "a.h5", "--stop", 60, "-o", "first")
    sdmd("run", *arguments, "-o", "second")
    refused("merge", "first", "second", "-o", "merged", says=says)


def test_unfinished_run_is_refused():
    sdmd("run", save_h5("a.h5", u=DATA), "--max-time", "0s", status=75)
    refused("merge", "a.sdmd", "-o", "merged", says="sdmd resume a.sdmd")


def test_an_archive_is_known_by_its_arrays_not_by_its_spelling():
    save_h5("a.h5", **{"one/u": DATA, "two/u": 2 * DATA})
    Path("link.h5").symlink_to("a.h5")
    sdmd("run", "a.h5", "-d", "one/u", "--stop", 60, "-o", "first")
    for name, start in ("one/u", 60), ("two/u", 60), ("one/u", 59):
        sdmd("run", f"link.h5:{name}", "--start", start, "-o", f"{name[:3]}{start}")
    for other, n_pairs in ("one60", 119), ("two60", 118):
        sdmd("merge", "first", other, "-o", "merged", "--overwrite")
        assert modes("merged")["n_pairs"] == n_pairs
    refused("merge", "first", "one59", "-o", "out", says="overlap")
    sdmd("run", save_h5("a.h5", **{"one/u": -DATA}), "--start", 60, "-o", "rewritten")
    refused("merge", "first", "rewritten", "-o", "out", says="changed between")


def test_separate_pairs_gain_none_at_the_join():
    x, y = save_h5("x.h5", u=DATA[:-1]), save_h5("y.h5", u=DATA[1:])
    sdmd("run", x, y, "--pairs", "--stop", 50, *EXACT, "-o", "first")
    sdmd("run", x, y, "--pairs", "--start", 50, *EXACT, "-o", "second")
    sdmd("merge", "first", "second", "-o", "merged")
    assert modes("merged")["n_pairs"] == 119
    assert distance(modes("merged")["eigenvalues"], batch_eigenvalues(DATA, 7)) < 1e-9


def test_a_setting_that_merge_has_not_heard_of_has_to_agree(monkeypatch):
    save_h5("a.h5", u=DATA)
    stretches([0, 60, 120])
    by_flag = StreamOptions.by_flag
    monkeypatch.setattr(StreamOptions, "by_flag", lambda s: by_flag(s) | {"--new": s.reading.start})
    with pytest.raises(SdmdError, match="differ in --new"):
        cli.main(["merge", "0", "60", "-o", "merged"], standalone_mode=False)


def test_a_gap_between_the_parts_is_named():
    save_h5("a.h5", u=DATA)
    stretches([0, 40, 69, 120], "--step", 3)
    assert "no run holds" not in sdmd("merge", 0, 40, 69, "-o", "all").stderr
    assert "snapshots 42 to 68 of" in sdmd("merge", 69, 0, "-o", "holed").stderr
