"""Files and datasets that look like steps and are not, and the advice that refusals give."""

from pathlib import Path

import h5py
import numpy as np
import pytest

from sdmd_cli.errors import SdmdError
from tests.cli import modes, refused, save_h5, sdmd
from tests.reference import distance
from tests.sources.netcdf import WAVE, cf, opened, values_of

STEPS = np.arange(24)
PLANTED = np.exp([0.2j * np.pi, -0.2j * np.pi])


@pytest.fixture
def rank_files():
    """Two stretches of time, each from four ranks of unequal sizes."""
    corners = [(rows, columns) for rows in [(0, 2), (2, 5)] for columns in [(0, 4), (4, 7)]]
    for number, steps in enumerate([slice(10), slice(10, None)]):
        for rank, (rows, columns) in enumerate(corners):
            with h5py.File(f"out_s{number}_p{rank}.h5", "w") as file:
                file["tasks/u"] = WAVE[steps, slice(*rows), slice(*columns)]
                file["tasks/u"].attrs.update(global_shape=[5, 7], start=[rows[0], columns[0]])


def test_parts_are_put_together(rank_files):
    assert np.array_equal(values_of(opened("*.h5")), WAVE)
    chosen = opened("*.h5", select="::-2,1::3", start=3, step=4)
    assert np.array_equal(values_of(chosen), WAVE[3::4, ::-2, 1::3])
    sdmd("run", "*.h5", "-o", "out")
    assert distance(modes("out")["eigenvalues"], PLANTED) < 1e-10


def test_a_restart_may_have_other_ranks(rank_files):
    for rank, (start, stop) in enumerate([(0, 1), (1, 1), (1, 5)]):
        with h5py.File(f"out_s2_p{rank}.h5", "w") as file:
            file["tasks/u"] = WAVE[:3, start:stop]
            file["tasks/u"].attrs.update(global_shape=[5, 7], start=[start, 0])
    assert np.array_equal(values_of(opened("*.h5")), np.vstack([WAVE, WAVE[:3]]))


@pytest.mark.parametrize("lost", ["out_s1_p2.h5", "out_s?_p3.h5"])
def test_a_lost_part_is_refused(rank_files, lost):
    for path in Path().glob(lost):
        path.unlink()
    with pytest.raises(SdmdError, match="all ranks"):
        opened("*.h5")


def test_parts_that_overlap_are_refused_though_their_sizes_add_up(rank_files):
    for path in Path().glob("*_p3.h5"):
        with h5py.File(path, "r+") as file:
            file["tasks/u"].attrs["start"] = [1, 4]
    with pytest.raises(SdmdError, match="35 values a step do not fill"):
        opened("*.h5")


@pytest.mark.parametrize("options", [{}, {"dt_is_given": True}, {"skip_gaps": True}])
@pytest.mark.parametrize("kind", ["attribute", "scalar", "name", "times", "a file a step"])
def test_parts_are_never_joined_in_time(kind, options):
    for rank, part in enumerate(np.array_split(WAVE[..., :6], 2, axis=2)):
        if kind == "attribute":
            save_h5(f"a{rank}.h5", {"mpi_rank": rank}, u=part)
        elif kind == "scalar":
            save_h5(f"a{rank}.h5", u=part, MYPE=rank)
        elif kind == "name":
            save_h5(f"rank{rank}.h5", u=part)
        elif kind == "times":  # one rank got a step further
            times = (1 + STEPS / 10).astype(["f4", "f8"][rank])
            cf(f"a{rank}.h5", times[: 23 + rank], "s", part[: 23 + rank])
        else:
            for step in range(4):
                save_h5(f"a{step}_{rank}.h5", {"time": step}, u=part[step])
    with pytest.raises(SdmdError, match="parts of space") as error:
        opened("*.h5", **options)
    assert "--dt" not in str(error.value)


def test_times_outrank_a_name_like_a_ranks():
    for number in 0, 1:
        cf(f"sst_proc_{number}.nc", STEPS + 24 * number, "s")
    assert opened("*.nc").contents.n_snapshots == 48


def test_separate_runs_may_share_their_times():
    cf("a.nc", STEPS, "s")
    cf("b.nc", STEPS, "s", -WAVE)
    assert opened("a.nc", "b.nc", trajectories=True).contents.breaks.tolist() == [24]


@pytest.mark.parametrize("has_time", [False, True])
def test_numbered_datasets_in_every_file(has_time):
    for step in STEPS:
        fields = {f"q_{n}": n * WAVE[step] for n in range(1, 6)}
        save_h5(f"a{step}.h5", {"time": step / 4} if has_time else {}, **fields)
    with pytest.raises(SdmdError, match="q_1, q_2"):
        opened("*.h5")
    assert np.array_equal(values_of(opened("*.h5", datasets=("q_2",))), 2 * WAVE)
    contents = opened("*.h5", datasets=("q_*",)).contents
    assert (contents.n_snapshots, len(contents.fields)) == ((24, 5) if has_time else (120, 1))


def test_two_files_may_be_runs():
    np.save("a.npy", WAVE)
    np.save("b.npy", -WAVE)
    notes = " ".join(note.text for note in opened("a.npy", "b.npy").contents.notes)
    assert "--time-axis 0" in notes
    assert "--trajectories" in notes


@pytest.mark.parametrize("block_size", [5, 64])
@pytest.mark.parametrize(
    ("rows", "value", "status", "cure"),
    [(slice(17, None), 0, 0, "--stop 17"), (slice(17, None), np.nan, 1, "--stop 17"),
     ((slice(2), 1), np.nan, 1, "--start 2")],
)  # fmt: skip
def test_an_incomplete_end_is_cured_by_the_advice(rows, value, status, cure, block_size):
    data = WAVE.copy()
    data[rows] = value
    arguments = ["run", save_h5("a.h5", u=data), "--block-size", block_size]
    assert cure in sdmd(*arguments, status=status).stderr
    done = sdmd(*arguments, *cure.split(), "--overwrite")
    assert "Warning" not in done.stderr
    assert "Masked" not in done.stderr
    assert distance(modes("a.sdmd")["eigenvalues"], PLANTED) < 1e-10


def test_xdmf_has_its_own_times():
    Path("a.xdmf").write_text(
        '<Xdmf><Domain><Grid><Attribute Name="u"><DataItem Dimensions="2">1 2</DataItem>'
        "</Attribute></Grid></Domain></Xdmf>"
    )
    Path("b.xdmf").write_text(Path("a.xdmf").read_text())
    refused("run", "a.xdmf", "b.xdmf", "--times", "clock", says="--times clock")
