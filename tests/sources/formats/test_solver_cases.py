"""OpenFOAM, EnSight, Exodus and Nek5000 as input."""

import re
import shutil
import subprocess
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOParallel import vtkNek5000Reader

from sdmd_cli import SdmdError
from sdmd_cli.sources.formats.vtk.meshes import cell_sizes, mesh_of
from tests.cli import save_h5, sdmd
from tests.sources import solver_cases as cases
from tests.sources.netcdf import opened, values_of
from tests.sources.solver_cases import POINTS, WIDTHS, P, T, U
from tests.sources.vtk_files import DT


def read(path, name, **options):
    return values_of(opened(str(path), datasets=(name,), **options))


def collate():
    shutil.rmtree("case/processor1")
    Path("case/processor0").rename("case/processors2")


def field_of(path, name):
    source = opened(path, datasets=(name,))
    assert source.contents.dt == pytest.approx(DT, rel=1e-6)
    return values_of(source), source.contents.fields[0]


@pytest.mark.parametrize("decomposed", [False, True])
def test_openfoam_gives_the_cells_values_and_is_left_as_it_was(decomposed):
    case = cases.foam(decomposed)
    before = sorted(Path(case).rglob("*"))
    values, field = field_of(case, "U")
    assert np.array_equal(values, U.astype(np.float32))
    assert np.allclose(cell_sizes(field), WIDTHS[:, None])
    assert sorted(Path(case).rglob("*")) == before
    Path("case/my.foam").touch()
    assert np.array_equal(read("case/my.foam", "p"), P.astype(np.float32))
    assert any(file.endswith("0.3/p") for file in opened(case, datasets=("p",)).contents.files)


def test_openfoam_can_start_after_a_step_that_lacks_the_field():
    case = cases.foam()
    Path("case/0/p").unlink()
    with pytest.raises(SdmdError, match=r"case/0 has no field p; .*--start"):
        read(case, "p")
    assert np.allclose(read(case, "p", start=1), P[1:], atol=1e-6)


def test_a_field_of_the_middle_steps_only_is_found():
    case, gold = cases.foam(), Path(cases.ensight())
    for time in "0", "0.1", "0.2", "0.5":
        Path(f"case/{time}/p").unlink()
    other = "time set: 2\nnumber of steps: 2\nfilename numbers: 3 4\ntime values: 0.3 0.4\n"
    gold.write_text(gold.read_text().replace("1 T", "2 T") + other)
    assert np.allclose(read(case, "p", start=3, stop=5), P[3:5], atol=1e-6)
    assert np.allclose(read(gold, "T", start=3, stop=5), T[3:5], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "says"),
    [
        (lambda: shutil.rmtree("case/processor1/0.2"), "processor1/0.2 has no field U"),
        (lambda: shutil.rmtree("case/processor1"), "processor1 is missing"),
        (collate, "collated.*reconstructPar"),
    ],
)
def test_an_incomplete_decomposed_case_is_refused(change, says):
    case = cases.foam(decomposed=True)
    change()
    with pytest.raises(SdmdError, match=says):
        read(case, "U")


def into_regions(folder):
    """The solid has twice the fluid's p."""
    for place in Path(folder).glob("[0c]*"):
        shutil.copytree(place, "copy")
        shutil.rmtree(place)
        for region in "fluid", "solid":
            shutil.copytree("copy", place / region)
        shutil.rmtree("copy")
        if (file := place / "solid/p").exists():
            file.write_text(
                re.sub(r"(?m)^-?\d\.\d+$", lambda n: f"{2 * float(n[0])}", file.read_text())
            )


@pytest.mark.parametrize("decomposed", [False, True])
def test_openfoam_says_which_regions_it_stacks(decomposed):
    case = cases.foam(decomposed)
    for folder in ["case/processor0", "case/processor1"] if decomposed else [case]:
        into_regions(folder)
    done = sdmd("run", case, "-d", "p")
    assert "p is stacked from the regions fluid (0:4), solid (4:8); --select" in done.stderr
    assert np.allclose(read(case, "p", select="4:8"), 2 * P, atol=1e-6)


@pytest.mark.parametrize(("decomposed", "region"), [(False, ""), (True, ""), (False, "solid")])
def test_an_openfoam_mesh_in_a_time_directory_has_a_way_out(decomposed, region):
    case = cases.foam(decomposed)
    if region:
        into_regions(case)
    for constant in list(Path(case).rglob("constant")):
        (constant / region / "polyMesh").rename(constant.parent / "0" / region / "polyMesh")
        (constant / region).rmdir()
    with pytest.raises(SdmdError, match=r"has its mesh in 0/.*polyMesh") as caught:
        read(case, "p")
    subprocess.run(str(caught.value).partition("copy it there: ")[2], shell=True, check=True)
    assert np.allclose(read(case, "p"), np.hstack([P, 2 * P]) if region else P, atol=1e-6)


def test_a_moving_openfoam_mesh_is_refused():
    case = cases.foam()
    cases.foam_file(Path("case/0.3/polyMesh/points"), "vectorField", cases.foam_list(2 * POINTS))
    with pytest.raises(SdmdError, match=r"mesh changes in case at time 0.3"):
        read(case, "U")


@pytest.mark.parametrize("binary", [True, False])
def test_ensight_gives_the_volume_without_its_wall(binary):
    cases.ensight(binary)
    values, field = field_of("gold", "U")
    assert np.allclose(values, U, atol=1e-5) and np.allclose(read("gold", "T"), T, atol=1e-5)
    assert np.allclose(cell_sizes(field)[:, 0], WIDTHS)
    assert {"gold/run.geo", "gold/U.005"} < set(opened("gold", datasets=("U",)).contents.files)


def test_ensight_does_not_repeat_a_field_that_has_fewer_times():
    case = Path(cases.ensight())
    other = "time set: 2\nnumber of steps: 3\nfilename numbers: 0 2 4\ntime values: 0 0.2 0.4\n"
    case.write_text(case.read_text().replace("1 T", "2 T") + other)
    with pytest.raises(SdmdError, match=r"has T at other times, and not at 0.1"):
        read(case, "T")
    assert np.allclose(read(case, "T", step=2), T[::2], atol=1e-6)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_exodus_counts_shared_nodes_once_on_a_mesh_that_stays(form):
    path = cases.exodus(form=form)
    values, field = field_of(path, "T")
    assert np.array_equal(values, T) and np.array_equal(mesh_of(field.geometry).points, POINTS)
    assert np.allclose(cell_sizes(field), np.convolve(WIDTHS, [1 / 8, 1 / 8]).repeat(4))
    assert np.array_equal(read(path, "p"), P)
    values, field = field_of(path, "q")
    assert np.array_equal(values, P[:, :2]) and np.allclose(cell_sizes(field), WIDTHS[2:])


@pytest.mark.parametrize("name", ["disp", "disp_"])
def test_an_exodus_vector_goes_by_the_stem_of_its_components(name):
    values, field = field_of(cases.exodus(), name)
    assert field.name == name and np.array_equal(values, np.stack([T] * 3, axis=-1))


def test_what_was_read_as_hdf5_or_npy_still_is():
    path = cases.exodus(form="NETCDF4")
    assert np.array_equal(read(path, "vals_nod_var1", times="time_whole"), T)
    assert np.array_equal(read(Path(path).rename("unnamed"), "T"), T)
    save_h5("plain.e", u=P)
    assert np.array_equal(read("plain.e", "u"), P)
    case = cases.foam()
    np.save("case/mean.npy", P)
    for step, values in enumerate(T):
        np.save(f"case/probe_{step}.npy", values)
    assert np.array_equal(read(case, "probe"), T) and np.array_equal(values_of(opened(case)), T)
    save_h5("case/modes.h5", p=-P)
    assert np.array_equal(read(case, "p"), P.astype(np.float32))
    for step, values in enumerate(T):
        save_h5(f"case/step_{step}.h5", T=-values)
    assert np.array_equal(read(case, "T"), -T)


def test_a_reconstruction_or_a_stray_file_does_not_replace_the_archive():
    case = cases.foam()
    sdmd("run", case, "-d", "U", "-q")
    for name in "rebuilt1.h5", "rebuilt2.h5":
        sdmd("reconstruct", "--rank", 1, "-o", f"case/{name}")
    np.save("case/U.npy", -U)
    assert np.array_equal(read(case, "U"), U.astype(np.float32))


def test_exodus_keeps_its_precision_and_its_times():
    assert opened(cases.exodus(real="f4"), datasets=("T",)).contents.precision > 1e-8
    with pytest.raises(SdmdError, match="times"):
        read(cases.exodus(times=[0, 0.1, 0.2, 0.1, 0.2, 0.3]), "T")
    with netCDF4.Dataset(cases.exodus(), "a") as file:
        file["time_whole"][6] = 0.6  # and no values
    assert np.isnan(read("run.e", "T")[6]).all()


@pytest.mark.parametrize(("real", "n_files", "dimensions"), [("<f8", 1, 3), (">f4", 2, 2)])
def test_nek5000_keeps_all_digits_and_the_elements_order(real, n_files, dimensions):
    path, velocity = cases.nek5000(real, n_files, dimensions)
    values, field = field_of(path, "Velocity")
    assert np.array_equal(values, velocity.astype(real))
    assert np.array_equal(read("nek", "Pressure"), (velocity[..., 0] + 1).astype(real))
    assert np.allclose(cell_sizes(field)[:, 0].reshape(4, -1).sum(axis=1), WIDTHS)


def test_nek5000_reads_as_vtk_reads_it():
    path, _ = cases.nek5000("<f4", shuffled=False)
    reader = vtkNek5000Reader(file_name=str(Path(path).absolute()))
    reader.UpdateInformation()
    reader.EnableAllPointArrays()
    reader.UpdateTimeStep(2 * DT)
    grid, (values, field) = reader.GetOutput(), field_of(path, "Velocity")
    assert np.array_equal(values[2], vtk_to_numpy(grid.GetPointData().GetArray("Velocity")))
    assert np.array_equal(mesh_of(field.geometry).points, vtk_to_numpy(grid.GetPoints().GetData()))


@pytest.mark.parametrize(
    ("make", "name", "file", "says"),
    [
        (cases.foam, "U", "case/0.2/U", "time 0.2"),
        (lambda: cases.foam(True), "U", "case/processor1/0.2/U", "time 0.2"),
        (cases.ensight, "T", "gold/T.002", "time 0.2"),
        (lambda: cases.ensight(False), "T", "gold/T.002", "T.002"),
        (cases.ensight, "T", "gold/run.case", "run.case"),
        (cases.exodus, "T", "run.e", "run.e"),
        (lambda: cases.exodus(form="NETCDF4"), "T", "run.e", "run.e"),
        (lambda: cases.nek5000()[0], "Velocity", "nek/run0.f00003", "run0.f00003"),
    ],
)
def test_a_truncated_file_is_refused(make, name, file, says, capfd):
    path, data = make(), Path(file).read_bytes()
    ends = [len(data) // 4, len(data) * 3 // 5, data.rfind(b"\n", 0, len(data) // 2) + 1 or 1000]
    for end in ends:
        Path(file).write_bytes(data[: min(end, len(data) // 2 + 50)])
        with pytest.raises(SdmdError, match=says):
            read(path, name)
    assert capfd.readouterr() == ("", "")


def test_the_real_cavity(real_data):
    source = opened(str(real_data / "openfoam/case.foam"), datasets=("U",))
    values, text = values_of(source), (real_data / "openfoam/1.5/U").read_text()
    stored = [row.split() for row in re.findall(r"^\(([^()\n]+)\)$", text, re.MULTILINE)]
    assert values.shape == (6, 400, 3) and source.contents.dt == 0.5
    assert np.array_equal(values[3], np.array(stored, np.float32))


def test_the_real_mug(real_data):
    source = opened(str(real_data / "exodus/mug.e"), datasets=("convected",))
    assert source.contents.dt == pytest.approx(0.1)
    with netCDF4.Dataset(real_data / "exodus/mug.e") as file:
        assert file["vals_nod_var1"].shape == (21, 3774)
        assert np.array_equal(values_of(source), file["vals_nod_var1"][:])
