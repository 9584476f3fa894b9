"""Small cases in the formats of OpenFOAM, EnSight, Exodus and Nek5000, on a row of boxes."""

from pathlib import Path

import netCDF4
import numpy as np

from tests.sources.vtk_files import STEPS, TIMES, wave

EDGES = np.array([0, 1, 3, 7, 8.0])
WIDTHS = np.diff(EDGES)  # and volumes
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
POINTS = np.array([(x, y, z) for x in EDGES for y, z in SQUARE])
BOXES = np.arange(8) + 4 * np.arange(4)[:, None]
U, P, T = wave(4, 3), wave(4), wave(20)  # T is on the points


def foam_list(rows):
    def entry(row):
        return f"({' '.join(map(str, row))})" if np.ndim(row) else str(row)

    return f"{len(rows)}\n(\n" + "\n".join(map(entry, rows)) + "\n)\n"


def foam_file(path, kind, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    head = f"FoamFile\n{{\nversion 2.0;\nformat ascii;\nclass {kind};\nobject {path.name};\n}}\n"
    path.write_text(head + body)


def _foam_part(folder, cells, neighbour=None):
    n, mesh = len(cells), folder / "constant/polyMesh"
    inner = [4 * at + np.arange(4) for at in range(1, n)]
    sides = [
        4 * at + np.array([a, (a + 1) % 4, (a + 1) % 4 + 4, a + 4])
        for at in range(n)
        for a in range(4)
    ]
    faces = [*inner, *sides, [3, 2, 1, 0], 4 * n + np.arange(4)]
    owners = [*range(n - 1), *np.repeat(range(n), 4), 0, n - 1]
    foam_file(mesh / "points", "vectorField", foam_list(POINTS[4 * cells[0] : 4 * cells[-1] + 8]))
    foam_file(
        mesh / "faces", "faceList", foam_list(faces).replace("\n(", "\n4(").replace("4(\n", "(\n")
    )
    foam_file(mesh / "owner", "labelList", foam_list(owners))
    foam_file(mesh / "neighbour", "labelList", foam_list(range(1, n)))
    more = "" if neighbour is None else f"neighbProcNo {neighbour};"
    walls = f"1\n(\nwalls {{ type wall; nFaces {4 * n + 2}; startFace {n - 1}; {more} }}\n)\n"
    foam_file(mesh / "boundary", "polyBoundaryMesh", walls)
    for step, time in enumerate(TIMES):
        for name, kind, values in [("U", "vector", U), ("p", "scalar", P)]:
            body = (
                f"dimensions [0 1 -1 0 0 0 0];\ninternalField nonuniform List<{kind}>\n"
                f"{foam_list(values[step, cells])};\n"
                "boundaryField { walls { type zeroGradient; } }\n"
            )
            foam_file(folder / f"{time:g}" / name, f"vol{kind.title()}Field", body)


def foam(decomposed=False):
    case = Path("case")
    foam_file(case / "system/controlDict", "dictionary", "deltaT 0.1;\n")
    if decomposed:
        _foam_part(case / "processor0", [0, 1], neighbour=1)
        _foam_part(case / "processor1", [2, 3], neighbour=0)
    else:
        _foam_part(case, [0, 1, 2, 3])
    return "case"


def _ensight_file(path, items, binary):
    def encoded(item):
        if isinstance(item, str):
            return item.encode().ljust(80, b"\0") if binary else f"{item}\n".encode()
        values = np.atleast_1d(item)
        is_real = values.dtype.kind == "f"
        if binary:
            return values.astype("<f4" if is_real else "<i4").tobytes()
        rows = values.reshape(len(values), -1)
        lines = ("".join(f"{v:12.5e}" if is_real else f"{v:10d}" for v in row) for row in rows)
        return "".join(f"{line}\n" for line in lines).encode()

    Path(path).write_bytes(b"".join(map(encoded, items)))


def ensight(binary=True):
    """A volume, and a wall that also has values."""
    Path("gold").mkdir()
    volume = ["part", 1, "fluid", "coordinates", 20, *POINTS.T, "hexa8", 4, BOXES + 1]
    wall = ["part", 2, "wall", "coordinates", 4, *POINTS[:4].T, "quad4", 1, [[1, 2, 3, 4]]]
    head = ["C Binary"] * binary + ["boxes", "in a row", "node id off", "element id off"]
    _ensight_file("gold/run.geo", head + volume + wall, binary)
    for step in range(STEPS):
        on_cells = ["U", "part", 1, "hexa8", *U[step].T, "part", 2, "quad4", np.ones(3)]
        on_nodes = ["T", "part", 1, "coordinates", T[step], "part", 2, "coordinates", np.ones(4)]
        _ensight_file(f"gold/U.{step:03}", on_cells, binary)
        _ensight_file(f"gold/T.{step:03}", on_nodes, binary)
    Path("gold/run.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: run.geo\nVARIABLE\n"
        "vector per element: 1 U U.***\nscalar per node: 1 T T.***\n"
        f"TIME\ntime set: 1\nnumber of steps: {STEPS}\nfilename start number: 0\n"
        "filename increment: 1\ntime values:\n" + "".join(f"{time:g}\n" for time in TIMES)
    )
    return "gold/run.case"


def exodus(path="run.e", form="NETCDF3_64BIT_OFFSET", real="f8", times=TIMES):
    """Two blocks that share four nodes, with displacements. q is on the second block only."""
    nodal = {"T": T, "disp_x": T, "disp_y": T, "disp_z": T}
    with netCDF4.Dataset(path, "w", format=form) as file:

        def put(name, dtype, dimensions, values):
            file.createVariable(name, dtype, dimensions.split())[:] = values

        def put_names(name, dimension, names):
            letters = np.array(names, "S33").view("S1").reshape(-1, 33)
            put(name, "S1", f"{dimension} len_name", letters)

        file.setncatts({"api_version": np.float32(8.1), "version": np.float32(8.1), "title": "row"})
        file.floating_point_word_size, file.file_size = np.int32(real[1]), np.int32(1)
        sizes = {"len_string": 33, "len_name": 33, "time_step": None, "num_dim": 3}
        sizes |= {"num_nodes": 20, "num_elem": 4, "num_el_blk": 2}
        sizes |= {"num_nod_var": 4, "num_elem_var": 2}
        sizes |= {"num_el_in_blk1": 2, "num_nod_per_el1": 8}
        sizes |= {"num_el_in_blk2": 2, "num_nod_per_el2": 8}
        for name, size in sizes.items():
            file.createDimension(name, size)
        put("time_whole", real, "time_step", times)
        put("eb_status", "i4", "num_el_blk", 1)
        put("eb_prop1", "i4", "num_el_blk", [1, 2])
        file["eb_prop1"].setncattr("name", "ID")
        put_names("coor_names", "num_dim", list("xyz"))
        for name, values in zip("xyz", POINTS.T, strict=True):
            put(f"coord{name}", real, "num_nodes", values)
        put_names("name_nod_var", "num_nod_var", list(nodal))
        put_names("name_elem_var", "num_elem_var", ["p", "q"])
        put("elem_var_tab", "i4", "num_el_blk num_elem_var", [[1, 0], [1, 1]])
        for number, values in enumerate(nodal.values(), start=1):
            put(f"vals_nod_var{number}", real, "time_step num_nodes", values)
        for n, cells in [(1, slice(0, 2)), (2, slice(2, 4))]:
            put(f"connect{n}", "i4", f"num_el_in_blk{n} num_nod_per_el{n}", BOXES[cells] + 1)
            file[f"connect{n}"].elem_type = "HEX8"
            put(f"vals_elem_var1eb{n}", real, f"time_step num_el_in_blk{n}", P[:, cells])
        put("vals_elem_var2eb2", real, "time_step num_el_in_blk2", P[:, :2])
    return path


def nek5000(real="<f8", n_files=1, dimensions=3, shuffled=True):
    """Four elements of 3 points a side. Returns the velocity too, as (step, point, component)."""
    Path("nek").mkdir()
    unit = np.stack(np.meshgrid(*[[0, 0.5, 1]] * dimensions, indexing="ij")[::-1])
    positions = np.array([unit.reshape(dimensions, -1)] * 4)
    positions[:, 0] = EDGES[:-1, None] + WIDTHS[:, None] * positions[:, 0]
    velocity, rng = wave(*positions.shape), np.random.default_rng(0)
    for step, time in enumerate(TIMES):
        order = rng.permutation(4) if shuffled else np.arange(4)
        for part, own in enumerate(np.split(order, n_files)):
            head = (
                f"#std {real[2]}  3  3 {2 * dimensions - 3:2} {len(own):10} {4:10} {time:20.13E} "
                f"{step:9} {part:6} {n_files:6} {'X' * (step == 0)}UP"
            )
            arrays = [positions] * (step == 0) + [velocity[step], velocity[step, :, 0] + 1]
            Path(f"nek/run{part}.f{step + 1:05}").write_bytes(
                head.ljust(132).encode()
                + np.array(6.54321, f"{real[0]}f4").tobytes()
                + (own + 1).astype(f"{real[0]}i4").tobytes()
                + b"".join(each[own].astype(real).tobytes() for each in arrays)
            )
    Path("nek/run.nek5000").write_text(
        f"filetemplate: run%01d.f%05d\nfirsttimestep: 1\nnumtimesteps: {STEPS}\n"
    )
    return "nek/run.nek5000", velocity.transpose(0, 1, 3, 2).reshape(STEPS, -1, dimensions)
