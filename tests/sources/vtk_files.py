"""A planted wave on small meshes, written by VTK."""

from pathlib import Path

import numpy as np
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkFiltersGeneral import vtkRectilinearGridToPointSet
from vtkmodules.vtkFiltersGeometry import vtkGeometryFilter
from vtkmodules.vtkIOLegacy import vtkDataSetWriter

STEPS, DT = 6, 0.1
TIMES = DT * np.arange(STEPS)
EIGENVALUE = 0.95 * np.exp(0.7j)
X, Y, Z = np.array([0, 1, 3, 7.0]), np.array([0, 2, 3.0]), np.array([0, 0.5])
VOLUMES = np.einsum("k,j,i", np.diff(Z), np.diff(Y), np.diff(X)).T.ravel()


def wave(*shape):
    rng = np.random.default_rng(shape)
    mode = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    return np.array([(mode * EIGENVALUE**step).real for step in range(STEPS)])


def add(data, **arrays):
    for name, values in arrays.items():
        array = numpy_to_vtk(np.atleast_1d(values), deep=True)
        array.SetName(name)
        data.AddArray(array)


def through(algorithm, data):
    algorithm.SetInputData(data)
    algorithm.Update()
    return algorithm.GetOutput()


def mesh(ending="vtu", x=X):
    if ending == "vti":
        return model.vtkImageData(extent=(1, 4, 0, 2, 0, 1), spacing=(2, 1, 0.5), origin=(1, 0, 0))
    grid = model.vtkRectilinearGrid(dimensions=(len(x), len(Y), 1 if ending == "vtp" else len(Z)))
    for name, values in zip("XYZ", [x, Y, Z[: grid.GetDimensions()[2]]], strict=True):
        getattr(grid, f"Set{name}Coordinates")(numpy_to_vtk(values, deep=True))
    if ending == "vtr":
        return grid
    kinds = {"vts": vtkRectilinearGridToPointSet, "vtp": vtkGeometryFilter}
    return through(kinds.get(ending, vtkAppendFilter)(), grid)


def step(number, ending="vtu", time_name=None, x=X):
    """With u on its points and p on its cells."""
    data = mesh(ending, x)
    add(data.GetPointData(), u=wave(data.GetNumberOfPoints(), 3)[number])
    add(data.GetCellData(), p=wave(data.GetNumberOfCells())[number])
    if time_name:
        add(data.GetFieldData(), **{time_name: TIMES[number]})
    return data


def write(path, data, **settings):
    Path(path).parent.mkdir(exist_ok=True)
    if str(path).endswith(".vtk"):
        writer = vtkDataSetWriter(**{"file_type": 2} | settings)
    elif str(path).endswith(".vtm"):
        writer = vtkIOXML.vtkXMLMultiBlockDataWriter()
    else:
        writer = getattr(vtkIOXML, f"vtkXML{data.GetClassName()[3:]}Writer")(**settings)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    assert writer.Write()
    return str(path)


def series(ending="vtu", time_name=None, **settings):
    """Numbered so that the order of the letters is not that of the numbers."""
    return [
        write(f"out/step{8 + n}.{ending}", step(n, ending, time_name), **settings)
        for n in range(STEPS)
    ]


def pvd(steps, path="out/run.pvd"):
    """`steps` are each a file, or a list of its parts."""
    lines = [
        f'<DataSet timestep="{time}" part="{part}" file="{Path(file).name}"/>'
        for time, files in zip(TIMES, steps, strict=False)
        for part, file in enumerate([files] if isinstance(files, str) else files)
    ]
    body = "\n".join(reversed(lines))
    Path(path).write_text(f'<VTKFile type="Collection"><Collection>{body}</Collection></VTKFile>')
    return path


def read_vtu(path):
    """The grid, and its arrays by name."""
    reader = vtkIOXML.vtkXMLUnstructuredGridReader(file_name=str(path))
    reader.Update()
    grid = reader.GetOutput()
    return grid, {
        data.GetArrayName(at): vtk_to_numpy(data.GetArray(at))
        for data in (grid.GetPointData(), grid.GetCellData())
        for at in range(data.GetNumberOfArrays())
    }
