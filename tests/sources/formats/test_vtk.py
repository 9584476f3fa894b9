"""VTK's own files as input."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from vtkmodules import vtkCommonDataModel as model

from sdmd_cli import SdmdError
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.formats.vtk import worker
from sdmd_cli.sources.protocol import ReadOptions
from tests.cli import eigenvalues_in, refused, save_h5, sdmd, without_module
from tests.sources.netcdf import opened, values_of
from tests.sources.vtk_files import (
    DT,
    EIGENVALUE,
    STEPS,
    X,
    add,
    mesh,
    pvd,
    series,
    step,
    wave,
    write,
)


def read(path, name, **options):
    return values_of(opened(path, datasets=(name,), **options))


def stacked(source):
    out = np.empty((source.contents.n_snapshots, source.contents.n_points))
    source.read(range(len(out)), range(out.shape[1]), out)
    return out


@pytest.mark.parametrize(
    ("ending", "time_name", "space"),
    [
        ("vtu", "TimeValue", (24,)),
        ("vtu", "TIME", (24,)),
        ("vtk", "TIME", (24,)),
        ("vtp", "TimeValue", (12,)),
        ("vti", "TimeValue", (2, 3, 4)),
        ("vtr", None, (2, 3, 4)),
        ("vts", None, (2, 3, 4)),
    ],
)
def test_a_planted_wave_as_a_series_and_as_a_pvd(ending, time_name, space):
    files = series(ending, time_name)
    numbered = opened("out", datasets=("u",))
    pvd(files)
    listed = opened("out", datasets=("u",))
    assert listed.contents.label == "out/run.pvd:u" and set(files) < set(listed.contents.files)
    assert listed.contents.dt == pytest.approx(DT, abs=1e-12)
    assert numbered.contents.dt == (pytest.approx(DT, abs=1e-12) if time_name else None)
    for source in numbered, listed:
        values = values_of(source)
        assert np.array_equal(values, wave(int(np.prod(space)), 3).reshape(STEPS, *space, 3))


def test_the_command_finds_the_planted_eigenvalues():
    files = series(time_name="TimeValue")
    numbered = sdmd("run", "out", "-d", "u", "-d", "p", "-o", "numbered")
    listed = sdmd("run", pvd(files), "-d", "u", "-d", "p", "--basis", "disk")
    for done in numbered, listed:
        assert np.allclose(eigenvalues_in(done.stdout), [EIGENVALUE, EIGENVALUE.conj()], 0, 1e-9)


def test_a_run_resumes_and_notices_a_changed_piece():
    path = pvd(series())
    common = ["-d", "p", "--weights", "volume", "--block-size", 2]
    sdmd("run", path, *common, "--stop", 4)
    write("out/step9.vtu", step(0))
    refused("resume", "run.sdmd", "--stop", 6, says="snapshot 1 is different")
    write("out/step9.vtu", step(1))
    done = sdmd("resume", "run.sdmd", "--stop", 6)
    assert np.allclose(eigenvalues_in(done.stdout), [EIGENVALUE, EIGENVALUE.conj()], 0, 1e-9)


def test_ranks_share_the_points():
    done = sdmd("run", pvd(series()), "-d", "u", "--weights", "volume", "--mpi", ranks=2)
    assert np.allclose(eigenvalues_in(done.stdout), [EIGENVALUE, EIGENVALUE.conj()], 0, 1e-9)


def test_grids_keep_their_coordinates_through_a_selection():
    path = pvd(series("vtr"))
    (field,) = opened(path, datasets=("p",), select="0,:,1:").contents.fields
    assert [(axis.name, axis.values) for axis in field.geometry.axes] == [
        ("y", (1, 2.5)),
        ("x", (2, 5)),
    ]
    assert np.array_equal(read(path, "p", select="0,:,1:"), wave(6).reshape(-1, 2, 3)[..., 1:])
    (field,) = opened(pvd(series("vti")), datasets=("u",)).contents.fields
    assert field.geometry.axes[2].values == (3, 5, 7, 9) and field.geometry.axes[3] is None


def test_a_scan_loads_one_file_and_a_read_each_step_once(monkeypatch):
    files, calls, call = series(time_name="TimeValue"), [], worker.call
    data = Path(files[-1]).read_bytes()
    Path(files[-1]).write_bytes(data[:-400])  # its arrays cannot be read
    monkeypatch.setattr(worker, "call", lambda *all: calls.append(all[1]) or call(*all))
    source = opened("out", datasets=("u", "p"), stop=STEPS - 1)
    assert source.cost(4).fixed_bytes > 100 << 20
    assert np.array_equal(stacked(source)[:, 72:], wave(6)[:-1])
    assert calls.count("read") == STEPS - 1


def pieces(number):
    """Two pieces. The last two cells of the second are ghosts."""
    one, other = step(number), step(number, x=X + 7)
    add(other.GetCellData(), vtkGhostType=np.array([0, 0, 0, 0, 1, 1], np.uint8))
    return one, other


@pytest.mark.parametrize("holder", ["pvd", "pvtu", "vtm", "pvd of pvtu"])
def test_pieces_are_joined_in_space_without_ghosts_or_boundaries(holder):
    steps = []
    for number in range(STEPS):
        if holder == "vtm":
            blocks = model.vtkMultiBlockDataSet()
            for at, block in enumerate([step(number, "vtp"), *pieces(number)]):
                blocks.SetBlock(at, block)
            add(blocks.GetFieldData(), TimeValue=DT * number)
            write(f"out/s{number}.vtm", blocks)
            continue
        parts = pieces(number)
        add(parts[0].GetFieldData(), TimeValue=DT * number)
        steps.append([write(f"out/s{number}_{at}.vtu", part) for at, part in enumerate(parts)])
        if "pvtu" in holder:
            listed = "".join(f'<Piece Source="{Path(file).name}"/>' for file in steps[-1])
            steps[-1] = f"out/s{number}.pvtu"
            Path(steps[-1]).write_text(
                '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><PPoints><PDataArray '
                f'type="Float64" NumberOfComponents="3"/></PPoints>{listed}</PUnstructuredGrid>'
                "</VTKFile>"
            )
    if "pvd" in holder:
        pvd(steps)
    source = opened("out", datasets=("p",))
    assert np.array_equal(values_of(source), np.hstack([wave(6), wave(6)[:, :4]]))
    assert source.contents.dt == pytest.approx(DT)


@pytest.mark.parametrize(
    ("ending", "name", "dtype"),
    [
        ("vtu", "vtkGhostLevels", "u1"),
        ("vtu", "vtkGhostLevels", "i4"),
        ("vtk", "vtkGhostLevels", "u1"),
        ("vtk", "avtGhostZones", "u1"),
        ("vti", "vtkGhostLevels", "u1"),
    ],
)
def test_ghost_levels_are_neither_data_nor_a_field(ending, name, dtype):
    for number in range(STEPS):
        data = mesh(ending)
        add(data.GetCellData(), p=wave(6)[number], **{name: np.array([0, 0, 0, 0, 1, 2], dtype)})
        write(f"out/s{number}.{ending}", data)
    values = values_of(opened("out")).reshape(STEPS, -1)
    assert np.array_equal(values[:, :4], wave(6)[:, :4]) and np.isnan(values[:, 4:]).all()


def test_a_name_on_both_points_and_cells_is_told_apart():
    for number in range(STEPS):
        data = step(number)
        add(data.GetPointData(), p=wave(24)[number])
        write(f"out/s{number}.vtu", data)
    with pytest.raises(SdmdError, match="several fields: u, PointData/p, CellData/p"):
        opened("out")
    assert np.array_equal(read("out", "CellData/p"), wave(6))


def test_a_field_of_the_middle_steps_only_is_found():
    files = series()
    for number in 0, 1, 5:
        write(files[number], mesh())
    assert np.array_equal(read(pvd(files), "p", start=2, stop=5), wave(6)[2:5])


def test_several_pvds_follow_each_other_or_are_trajectories():
    files = series()
    paths = pvd(files[:3], "out/a.pvd"), pvd(files[3:], "out/b.pvd")
    source = opened(*paths, datasets=("p",), trajectories=True)
    assert np.array_equal(values_of(source), wave(6)) and list(source.contents.breaks) == [3]
    write(files[3], step(3, x=X * 2))
    with pytest.raises(SdmdError, match=r"mesh changes in out/b.pvd"):
        stacked(opened(*paths, datasets=("p",), trajectories=True))


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("odd", "says"),
    [
        (lambda: step(2, x=X * 2), "mesh changes in .*step10.vtu.*points move"),
        (lambda: step(2, x=X[:3]), "mesh changes in .*step10.vtu.* 4 cells and not on 6"),
        (mesh, "step10.vtu.* lacks all or part of the field p"),
    ],
)
def test_an_odd_step_is_refused(odd, says, listed):
    files = series()
    write(files[2], odd())
    path = pvd(files) if listed else "out"
    with pytest.raises(SdmdError, match=says):
        read(path, "p")
    assert np.array_equal(read(path, "p", stop=2), wave(6)[:2])


def test_a_step_with_other_components_is_refused():
    files, odd = series(), mesh()
    add(odd.GetCellData(), p=wave(6, 3)[2])
    write(files[2], odd)
    with pytest.raises(SdmdError, match=r"step10\.vtu has 3 components of p, but .* have 1"):
        read("out", "p")


@pytest.mark.parametrize(
    ("ending", "settings"),
    [("vtu", {}), ("vtu", {"data_mode": 0}), ("vti", {}), ("vtk", {}), ("vtk", {"file_type": 1})],
)
def test_a_truncated_step_is_refused_by_name(ending, settings, capfd):
    file = Path(series(ending, **settings)[2])
    data = file.read_bytes()
    for share in 0.2, 0.7, 0.9:
        file.write_bytes(data[: int(share * len(data))])
        with pytest.raises(SdmdError, match=file.name):
            read("out", "u")
    assert capfd.readouterr() == ("", "")


def test_a_crash_of_vtk_is_one_message_and_reading_goes_on():
    files = series()
    read("out", "p")
    worker.call.__self__._process.kill()
    with pytest.raises(SdmdError, match=r"VTK ended with signal 9 while it read out/step8.vtu"):
        read("out", "p")
    assert np.array_equal(read(pvd(files), "p"), wave(6))


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda text: text[:-30], "not well-formed XML"),
        (lambda text: text.replace('"0.1"', '"0.0"'), "lists the time 0 twice"),
        (lambda text: text.replace('"0.1"', '"soon"'), "without a number as its timestep"),
        (lambda text: text.replace("step9", "gone"), "gone.vtu, which out/run.pvd lists, is miss"),
        (lambda text: text.replace("step9.vtu", "run.pvd"), "not begin as a VTK file of one step"),
        (lambda text: '<!DOCTYPE a [<!ENTITY b "c">]>' + text, "declares XML entities"),
    ],
)
def test_a_faulty_pvd_is_refused(change, says):
    path = Path(pvd(series()))
    path.write_text(change(path.read_text()))
    with pytest.raises(SdmdError, match=says):
        read(str(path), "p")


def file_series(files):
    listed = [{"name": Path(file).name, "time": DT * n} for n, file in enumerate(files)]
    path = Path(f"out/run{Path(files[0]).suffix}.series")
    path.write_text(json.dumps({"file-series-version": "1.0", "files": listed[::-1]}))
    return path


@pytest.mark.parametrize("ending", ["vtu", "vtk"])
def test_a_file_series_gives_the_order_and_the_times(ending):
    files = series(ending)
    for path in str(file_series(files[::-1])), "out":
        source = opened(path, datasets=("p",))
        assert np.array_equal(values_of(source), wave(6)[::-1])
        assert source.contents.dt == pytest.approx(DT) and set(files) < set(source.contents.files)
    pvd(files)
    assert np.array_equal(read("out", "p"), wave(6))


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda text: text[:-5], "is not JSON"),
        (lambda text: text.replace('"time"', '"t"'), 'each with a "name" and a "time"'),
        (lambda text: text.replace("0.1}", "0}"), "lists the time 0 a second time"),
        (lambda text: text.replace("0.1}", "NaN}"), "lists the time nan"),
    ],
)
def test_a_faulty_file_series_is_refused(change, says):
    path = file_series(series())
    path.write_text(change(path.read_text()))
    with pytest.raises(SdmdError, match=f"run.vtu.series .*{says}"):
        read("out", "p")


def test_follow_takes_numbered_files_and_refuses_a_pvd():
    files = series()
    source = open_source(ReadOptions(("out",), ("p",)), follow=True, idle_timeout=0.05)
    out = np.empty((STEPS, 6))
    assert source.read(range(STEPS), range(6), out) == STEPS and np.array_equal(out, wave(6))
    with pytest.raises(SdmdError, match=r"--follow cannot tell which snapshots of out/run.pvd"):
        open_source(ReadOptions((pvd(files),), ("p",)), follow=True)


def test_without_the_extra_the_message_gives_the_command():
    series()
    env = without_module("vtkmodules")
    env["PYTHONPATH"] += os.pathsep + os.environ.get("PYTHONPATH", "")
    refused("run", "out", says=["step8.vtu", "pip install 'sdmd-cli[vtk]'"], env=env)


def test_other_formats_are_not_claimed_and_vtk_is_not_imported():
    netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC").close()
    save_h5("a.h5", u=[1.0])
    Path("a.xdmf").write_text("<Xdmf><!-- <VTKFile> --></Xdmf>")
    Path("a.zarr/constant").mkdir(parents=True)
    script = (
        "import sys; from sdmd_cli.sources.formats.table import format_of as f;"
        "print(*(getattr(f(p), 'name', '') == 'VTK' for p in sys.argv[1:]));"
        "print('vtkmodules' in sys.modules)"
    )
    paths = ["a.nc", "a.h5", "a.xdmf", "a.zarr", write("a.vtu", mesh())]
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True)
    assert done.stdout.split() == ["False"] * 4 + ["True", "False"]


@pytest.mark.parametrize(
    "sent", [b'["eval", "1"]\n', b'["array", "O", 1]\n12345678', b'["array", "f8", 2]\n1']
)
def test_only_listed_types_come_from_the_worker(sent):
    with pytest.raises(EOFError):
        worker.receive(io.BytesIO(sent))
