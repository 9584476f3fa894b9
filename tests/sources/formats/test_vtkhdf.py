"""VTKHDF, transient and as a file a step."""

from unittest import mock

import h5py
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOHDF import vtkHDFReader

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.hdf5 import reader as hdf5_reader
from sdmd_cli.sources.formats.table import format_of
from tests.cli import save_h5, sdmd, table
from tests.sources.formats.test_xdmf import check, read

RANDOM = np.random.default_rng(1)
P, V, C = (RANDOM.normal(size=(5, *shape)) for shape in [(7,), (7, 3), (4,)])
STEP = np.arange(5)


def write(kind, arrays, path="a.vtkhdf", attributes=None):
    with h5py.File(path, "w") as file:
        group = file.create_group("VTKHDF")
        group.attrs.update({"Type": np.bytes_(kind), "Version": [2, 0], **(attributes or {})})
        group.update({name: values for name, values in arrays.items() if values is not None})
        if "Steps" in group:
            group["Steps"].attrs["NSteps"] = 5
    return path


def unstructured(changes=None, kind="UnstructuredGrid", **options):
    """Two parts a step; the steps of p are stored backwards."""
    arrays = {
        "NumberOfPoints": [3, 4] * 5,
        "NumberOfCells": [1, 3] * 5,
        "PointData/p": P[::-1].ravel(),
        "PointData/v": V.reshape(-1, 3),
        "CellData/c": C.ravel(),
        "Steps/Values": STEP / 2,
        "Steps/PartOffsets": 2 * STEP,
        "Steps/NumberOfParts": [2] * 5,
        "Steps/PointDataOffsets/p": 7 * STEP[::-1],
        "Steps/PointDataOffsets/v": 7 * STEP,
        "Steps/CellDataOffsets/c": 4 * STEP,
    }
    return write(kind, arrays | (changes or {}), **options)


@pytest.mark.parametrize(
    ("name", "expected"), [("p", P), ("PointData/p", P), ("/VTKHDF/PointData/v", V), ("c", C)]
)
def test_point_and_cell_data(name, expected):
    (field,) = check(unstructured(path="any.h5"), expected, name).fields
    assert (field.name, field.shape) == (name[-1], expected.shape[1:])


def test_selections_and_stacks():
    check(unstructured(), V[1::2, 5:0:-2, 1], "v", start=1, step=2, select="5:0:-2,1", dt=1)
    check(unstructured(), np.hstack([P, C]), "p", "CellData/*")


@pytest.mark.parametrize(
    "changes",
    [
        {"Steps/NumberOfParts": None},
        {"Steps/NumberOfParts": None, "Steps/PartOffsets": None},
        {"NumberOfPoints": [3, 4], "Steps/PartOffsets": 0 * STEP},
        {"Steps/PointDataOffsets/v": None, "Steps/PointOffsets": 7 * STEP},
        {"Steps/Values": np.arange(6) / 2},
    ],
)
def test_optional_tables(changes):
    check(unstructured(changes), V, "v")


def test_polydata_counts_every_kind_of_cell():
    cells = {"Lines/NumberOfCells": [1, 0] * 5, "Polygons/NumberOfCells": [1, 2] * 5}
    check(unstructured(cells | {"NumberOfCells": None}, "PolyData"), C, "c")


def test_one_name_on_points_and_cells():
    path = unstructured({"CellData/p": C.ravel(), "Steps/CellDataOffsets/p": 4 * STEP})
    assert check(path, C, "CellData/p").fields[0].name == "CellData_p"
    with pytest.raises(SdmdError, match="PointData/p, v, c, CellData/p"):
        read(path, "p")


def seen_by_vtk(path, name, count):
    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    for step in range(count):
        reader.SetStep(step)
        reader.Update()
        data = reader.GetOutputDataObject(0)
        is_parted = data.IsA("vtkPartitionedDataSet")
        parts = map(data.GetPartition, range(data.GetNumberOfPartitions())) if is_parted else [data]
        yield np.concatenate([vtk_to_numpy(part.GetPointData().GetArray(name)) for part in parts])


@pytest.mark.parametrize("offsets", [None, [0, 2, 2, 1, 4]])
def test_image_data_as_vtk_reads_it(offsets):
    arrays = {
        "PointData/u": RANDOM.normal(size=(5, 2, 3, 4, 3)),
        "Steps/Values": STEP / 2,
        "Steps/PointDataOffsets/u": offsets,
    }
    grid = {"Origin": np.zeros(3), "Spacing": np.ones(3), "Direction": np.eye(3).ravel()}
    path = write("ImageData", arrays, attributes=grid | {"WholeExtent": [0, 3, 0, 2, 0, 1]})
    assert check(path, np.array(list(seen_by_vtk(path, "u", 5)))).fields[0].shape == (2, 3, 4, 3)


@pytest.mark.parametrize(
    ("changes", "options", "says"),
    [
        ({"NumberOfPoints": [3, 4] * 4 + [3, 3]}, {}, "mesh changes at step 4"),
        ({"Steps/PointDataOffsets/v": 8 * STEP}, {}, "outside"),
        ({"Steps/PointDataOffsets/v": 6 * STEP}, {}, "advances by 6"),
        ({"Steps/PointDataOffsets/v": [0, 7]}, {}, "2 entries for 5 steps"),
        ({"Steps/PointDataOffsets/v": None, "Steps/PointOffsets": 0 * STEP}, {}, "nothing says"),
        ({}, {"kind": "OverlappingAMR"}, "OverlappingAMR"),
        ({}, {"kind": "MultiBlockDataSet"}, "MultiBlockDataSet"),
        ({}, {"attributes": {"Version": [3, 0]}}, "version 3"),
    ],
)
def test_refusals(changes, options, says):
    with pytest.raises(SdmdError, match=f"a.vtkhdf.*{says}"):
        read(unstructured(changes, **options), "v", dt_is_given=True)


def test_a_file_without_steps_is_one_snapshot():
    for k in STEP:
        write("PolyData", {"PointData/v": V[k], "FieldData/TimeValue": [k / 2]}, f"s{5 * k}.hdf")
    check("s*.hdf", V)
    check("s0.hdf", V[:1], dt=None)


def test_files_of_ranks_are_not_steps():
    for name in "a", "a_part0", "a_part1":
        write("PolyData", {"PointData/p": P[0]}, f"{name}.vtkhdf")
    with pytest.raises(SdmdError, match=r"part of space.*give a\.vtkhdf"):
        read("a_part*.vtkhdf")


def test_recognition_opens_no_file():
    save_h5("plain.vtkhdf", u=V, t=STEP / 2)
    with mock.patch.object(hdf5_reader, "open_hdf5", side_effect=AssertionError):
        assert format_of("plain.vtkhdf") is format_of(unstructured())
    check("plain.vtkhdf", V)


def test_warping_spheres(real_data):
    path = real_data / "vtkhdf/warping_spheres.vtkhdf"
    done = sdmd("run", path, "-o", "out")
    assert "100 snapshots of 1684 values, dt 0.062831" in done.stderr
    frequencies = table(done.stdout)["frequency"]
    np.testing.assert_allclose(frequencies, [0.159155, 0.318310, 0.477465], atol=1e-6)
    expected = list(seen_by_vtk(path, "SpatioTemporalHarmonics", 4))
    np.testing.assert_array_equal(read(path)[1][:4], expected)


def test_moving_points_are_a_field_only_by_their_own_name():
    path = unstructured({"Points": 2 * V.reshape(-1, 3), "Steps/PointOffsets": 7 * STEP})
    assert check(path, 2 * V, "Points").fields[0].name == "Points"
    check(path, np.hstack([P, V.reshape(5, -1), C]), "*")


def test_two_spellings_of_one_array_are_refused():
    with pytest.raises(SdmdError, match=r"names a field of a\.vtkhdf twice"):
        read(unstructured(), "p", "*/p")
