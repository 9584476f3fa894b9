"""One set of snapshots, written as each producer would. A writer returns sdmd's arguments."""

from pathlib import Path

import h5py
import hdf5plugin
import numpy as np

from tests.cli import save_h5
from tests.reference import waves

DT = 0.05
# Multiples of 2⁻¹⁰, which every type used here stores exactly.
DATA = np.round(waves(48, 36, noise=0.02).reshape(36, 6, 8) * 1024) / 1024
TIMES = DT * np.arange(len(DATA))
CUTS = [5, 8, 10, 13, 17, 20, 23, 26, 29, 33]
STRETCHES = list(zip(np.split(DATA, CUTS), np.split(TIMES, CUTS), strict=True))
GIVEN_DT = ["--dt", DT]
WRITERS = {}


def layout(writer):
    WRITERS[writer.__name__] = writer
    return writer


def folder(name="in"):
    Path(name).mkdir()
    return Path(name)


def scale(file, name, values, **attrs):
    file[name] = values
    file[name].make_scale(name.rsplit("/", 1)[-1])
    file[name].attrs.update({key: np.bytes_(value) for key, value in attrs.items()})
    return file[name]


def dummy_dimension(file, name, length):
    dataset = file.create_dataset(name, (length,), ">f4")
    dataset.make_scale(f"This is a netCDF dimension but not a netCDF variable.{length:10}")
    return dataset


@layout
def one_dataset_with_times_that_outrank_dt():
    grid = np.meshgrid(np.arange(8.0), np.arange(6.0))
    return [save_h5("a.h5", {"dt": 0.001}, u=DATA, t=TIMES, X=grid[0], Y=grid[1], energy=TIMES)]


@layout
def dt_attribute_and_a_mean():
    return [save_h5("a.h5", {"dt": np.float32(DT)}, u=DATA, u_mean=DATA.mean(axis=0))]


@layout
def float32_times():
    return [save_h5("a.dat", u=DATA, times=TIMES.astype(np.float32))]


@layout
def times_by_name():
    return [save_h5("a.h5", u=DATA, clock=TIMES), "--times", "clock"]


@layout
def times_in_another_file():
    np.save("a.npy", DATA)
    return ["a.npy", "--times", f"{save_h5('clock.h5', when=TIMES)}:when"]


@layout
def dataset_after_a_colon():
    return [f"{save_h5('a:b.h5', u=DATA, v=-DATA, t=TIMES)}:u"]


@layout
def dataset_per_step():
    with h5py.File("a.h5", "w") as file:
        for step, snapshot in enumerate(DATA):
            file[f"u/{20 * step}"] = snapshot
            file[f"u/{20 * step}"].attrs["time"] = TIMES[step]
    return ["a.h5"]


@layout
def dataset_per_step_with_a_vector_of_times():
    return [save_h5("a.h5", t=TIMES, **{f"u_{i}": snapshot for i, snapshot in enumerate(DATA)})]


@layout
def group_per_step():
    with h5py.File("a.h5", "w") as file:
        for step, snapshot in enumerate(DATA):
            group = file.create_group(f"step{step}")
            group.update(u1=snapshot, u2=0 * snapshot, x=np.arange(8), time=TIMES[step])
    return ["a.h5", "-d", "step*/u1"]


@layout
def file_per_step_ordered_by_time_not_name():
    directory = folder()
    for step, snapshot in enumerate(DATA):
        name = f"out{step * 7 % 36}.{'H5' if step % 2 else 'hdf'}"
        save_h5(directory / name, {"time": TIMES[step]}, u=snapshot, x=np.arange(8))
    save_h5(directory / "mesh.h5", points=np.ones((48, 2)))
    save_h5(directory / ".out99.h5", u=DATA[0])
    (directory / "log.txt").write_text("done")
    return [directory]


@layout
def external_links():
    with h5py.File("a.h5", "w") as file:
        for step, snapshot in enumerate(DATA):
            file[f"snap{step}"] = h5py.ExternalLink(save_h5(f"part{step}.h5", u=snapshot), "/u")
    return ["a.h5", *GIVEN_DT]


@layout
def npy_array_with_times_beside_it():
    np.save("a.npy", DATA)
    np.save("t.npy", TIMES)
    return ["a.npy"]


@layout
def npy_fortran_order_time_last():
    np.save("a.npy", np.asfortranarray(np.moveaxis(DATA, 0, -1)))
    return ["a.npy", "--time-axis", "-1", *GIVEN_DT]


@layout
def npy_big_endian_time_in_the_middle():
    np.save("a.npy", np.ascontiguousarray(np.moveaxis(DATA, 0, 1)).astype(">f8"))
    return ["a.npy", "--time-axis", "1", *GIVEN_DT]


@layout
def npy_arrays_concatenated_in_one_file():
    with Path("a.npy").open("wb") as file:
        for snapshot in DATA:
            np.save(file, snapshot)
    return ["a.npy", *GIVEN_DT]


def npy_steps(name):
    directory = folder()
    for step, snapshot in enumerate(DATA):
        np.save(directory / name(step), snapshot)
    return directory


@layout
def npy_file_per_step():
    directory = npy_steps(lambda step: f"step{step}.npy")
    np.save(directory / "t.npy", TIMES)
    np.save(directory / "points.npy", np.ones((48, 2)))
    return [directory]


@layout
def npy_files_named_by_time_in_a_glob():
    npy_steps(lambda step: f"t{TIMES[step]:g}.npy")
    return ["in/t*.npy", *GIVEN_DT]


@layout
def npy_files_as_a_shell_sorts_them():
    return [*sorted(npy_steps(lambda step: f"step-{step}.npy").iterdir()), *GIVEN_DT]


@layout
def npy_files_of_two_fields():
    directory = npy_steps(lambda step: f"u1_{step:03}.npy")
    for step in range(len(DATA)):
        np.save(directory / f"u2_{step:03}.npy", DATA[0])
    return [directory, "-d", "u1", *GIVEN_DT]


@layout
def npy_blocks_of_unequal_length():
    directory = folder()
    for number, (block, _) in enumerate(STRETCHES):
        np.save(directory / f"block{number}.npy", block)
    return [directory, *GIVEN_DT]


@layout
def npy_blocks_of_equal_length():
    np.save("early.npy", DATA[:18])
    np.save("after.npy", DATA[18:])
    return ["early.npy", "after.npy", "--time-axis", "0", *GIVEN_DT]


def dedalus_scales(file, dataset, times):
    for name in "wall_time", "timestep", "iteration", "sim_time", "write_number":
        values = times if name == "sim_time" else np.full(len(times), 1e-3)
        dataset.dims[0].attach_scale(scale(file, f"scales/{name}", values))


@layout
def dedalus_2_after_a_crash():
    directory = folder()
    for number, (block, times) in enumerate(STRETCHES, 1):
        with h5py.File(directory / f"snap_s{number}.h5", "w") as file:
            dataset = file.create_dataset("tasks/u", data=block, chunks=(1, 6, 8))
            dedalus_scales(file, dataset, np.append(times, 9.0) if number == 11 else times)
    return [directory]


@layout
def dedalus_3_virtual():
    directory = folder()
    for number, (block, times) in enumerate(STRETCHES, 1):
        (directory / f"snap_s{number}").mkdir()
        virtual = h5py.VirtualLayout(block.shape, float)
        for rank, part in enumerate([slice(0, 3), slice(3, 8)]):
            name = f"snap_s{number}/snap_s{number}_p{rank}.h5"
            save_h5(directory / name, **{"tasks/u": block[:, :, part]})
            virtual[:, :, part] = h5py.VirtualSource(name, "tasks/u", block[:, :, part].shape)
        with h5py.File(directory / f"snap_s{number}.h5", "w") as file:
            dedalus_scales(file, file.create_virtual_dataset("tasks/u", virtual), times)
    return [directory]


@layout
def virtual_over_interleaved_and_single_steps():
    virtual = h5py.VirtualLayout(DATA.shape, float)
    virtual[0::2] = h5py.VirtualSource(save_h5("even.h5", u=DATA[0::2]), "u", DATA[0::2].shape)
    for step in range(1, len(DATA), 2):
        virtual[step] = h5py.VirtualSource(save_h5(f"odd{step}.h5", u=DATA[step]), "u", (6, 8))
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("u", virtual)
        file["t"] = TIMES
    return ["a.h5"]


@layout
def netcdf_packed_per_file_with_its_own_origin_and_time_last():
    directory = folder()
    for number, (block, times) in enumerate(STRETCHES):
        with h5py.File(directory / f"sst_{'kjihgfedcba'[number]}.nc", "w") as file:
            factor, offset = 2.0 ** -(10 + number % 2), -4.0 - number % 3
            stored = np.round((np.moveaxis(block, 0, -1) - offset) / factor).astype(np.uint16)
            file["sst"] = (stored + 32768).view(np.int16)
            packing = {"scale_factor": [factor], "add_offset": [offset - 32768 * factor]}
            file["sst"].attrs.update(
                packing, _Unsigned=np.bytes_("true"), _FillValue=np.int16([-1])
            )
            units = f"hours since 2001-01-{number + 1:02} 00:00:00"
            time = scale(file, "valid", times - 24 * number, units=units, bounds="edges")
            file["edges"] = np.stack([times, times], axis=1)
            for axis, each in enumerate(
                [dummy_dimension(file, "j", 6), scale(file, "lon", np.arange(8.0)), time]
            ):
                file["sst"].dims[axis].attach_scale(each)
    return [directory]


@layout
def netcdf_with_times_named_in_coordinates():
    with h5py.File("a.nc", "w") as file:
        file.update(tos=DATA, centred=TIMES, nav_lat=DATA[0])
        record = dummy_dimension(file, "record", len(DATA))
        for name in "tos", "centred":
            file[name].dims[0].attach_scale(record)
        file["centred"].attrs["units"] = np.array([b"days since 1900-01-01"])
        file["tos"].attrs["coordinates"] = np.bytes_("centred nav_lat")
    return ["a.nc"]


@layout
def matlab_complex_with_chunks_across_steps():
    values = np.zeros((6, 8, len(DATA)), [("real", "<f8"), ("imag", "<f8")])
    values["imag"] = np.moveaxis(DATA, 0, -1)
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("X", data=values, chunks=(2, 8, 30), compression="gzip")
        file.update({"t": TIMES[:, None], "dt": [[DT]], "#refs#/a": np.zeros(2)})
    with Path("a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return ["a.mat"]


@layout
def matlab_contiguous_with_dt():
    values = np.zeros(DATA.shape, [("real", "<f8"), ("imag", "<f8")])
    values["real"] = values["imag"] = DATA
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.update(U=values, dt=[[DT]])
    return ["a.mat"]


@layout
def dolfinx():
    with h5py.File("a.h5", "w") as file:
        file.update({"Mesh/mesh/geometry": np.ones((48, 2)), "Mesh/mesh/topology": np.eye(3)})
        for time, snapshot in zip(TIMES, DATA, strict=True):
            file[f"Function/u/{f'{time:.17g}'.replace('.', '_')}"] = snapshot.reshape(48, 1)
    return ["a.h5"]


def xdmf(steps, collection=""):
    text = (
        '<?xml version="1.0" encoding="utf-8"?><Xdmf><Domain>'
        f'<Grid GridType="Collection" CollectionType="Temporal">{collection}'
        + "".join(
            f'<Grid>{time}<Attribute Name="φ">{item}</Attribute></Grid>' for time, item in steps
        )
        + "</Grid></Domain></Xdmf>"
    )
    Path("a.xdmf").write_text(text, encoding="utf-8")
    return ["a.xdmf"]


def meshio_steps():
    save_h5("a.h5", data0=np.ones((48, 2)), **{f"data{40 - i}": s for i, s in enumerate(DATA)})
    return [
        (f'<Time Value="{time}"/>', f'<DataItem Format="HDF">\n a.h5:/data{40 - i}\n</DataItem>')
        for i, time in enumerate(TIMES)
    ]


@layout
def meshio_through_its_xdmf():
    return xdmf(meshio_steps())


@layout
def xdmf_saved_as_utf16():
    path = Path(xdmf(meshio_steps())[0])
    path.write_text(path.read_text(encoding="utf-8"), encoding="utf-16")
    return [path]


@layout
def xdmf_hyperslabs_with_a_list_of_times():
    save_h5("a.h5", u=DATA)
    slab = (
        '<DataItem ItemType="HyperSlab"><DataItem>{} 0 0 1 1 1 1 6 8</DataItem>'
        '<DataItem Format="HDF">a.h5:/u</DataItem></DataItem>'
    )
    listed = f'<Time TimeType="List"><DataItem>{" ".join(map(str, TIMES))}</DataItem></Time>'
    return xdmf([("", slab.format(step)) for step in range(len(DATA))], listed)


@layout
def xdmf_binary():
    DATA.astype(">f8").tofile("a.bin")
    item = '<DataItem Format="Binary" Precision="8" Endian="Big" Dimensions="6 8" Seek="{}">'
    item += "a.bin</DataItem>"
    listed = f'<Time TimeType="HyperSlab"><DataItem>0 {DT} 36</DataItem></Time>'
    return xdmf([("", item.format(384 * step)) for step in range(len(DATA))], listed)


def openpmd_iteration(file, step):
    group = file.create_group(f"data/{step * 20}")
    group.attrs.update(time=TIMES[step] * 1000, timeUnitSI=1e-3, dt=2.5)
    unit = 2.0 ** (step % 3)
    for name, values in [("E/x", DATA[step] / unit), ("B/x", DATA[0])]:
        group[f"meshes/{name}"] = values
        group[f"meshes/{name}"].attrs["unitSI"] = unit


@layout
def openpmd_group_based():
    with h5py.File("a.h5", "w") as file:
        for step in range(len(DATA)):
            openpmd_iteration(file, step)
    return ["a.h5", "-d", "E/x"]


@layout
def openpmd_file_based():
    directory = folder()
    for step in range(len(DATA)):
        with h5py.File(directory / f"sim_{step * 20}.h5", "w") as file:
            openpmd_iteration(file, step)
    return [directory, "-d", "/data/*/meshes/E/x"]


@layout
def the_well():
    datasets = {"t0_fields/density": DATA[None], "dimensions/time": TIMES}
    return [save_h5("a.hdf5", **datasets, **{"dimensions/x": np.arange(6), "scalars/Re": [100]})]


@layout
def pdebench_with_a_time_too_many():
    coordinates = {"t-coordinate": DT * np.arange(37), "x-coordinate": np.arange(6)}
    return [save_h5("a.hdf5", tensor=DATA[None], **coordinates)]


@layout
def pylom():
    values = np.ascontiguousarray(DATA.reshape(len(DATA), -1).T)
    datasets = {
        "DATASET/FIELDS/VELOX/value": values,
        "DATASET/FIELDS/VELOX/ndim": [1],
        "DATASET/VARIABLES/time/value": TIMES,
        "DATASET/xyz": np.ones((48, 3)),
        "DATASET/order": np.arange(48),
    }
    return [save_h5("a.h5", **datasets)]


@layout
def fortran_big_endian():
    return [save_h5("a.h5", {"dt": DT}, u=DATA.astype(">f8"))]


@layout
def integers_with_lzf():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", data=(DATA * 1024).astype(np.int16), compression="lzf")
    return ["a.h5", *GIVEN_DT]


@layout
def plugin_filter():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", data=DATA, chunks=(7, 3, 8), **hdf5plugin.Zstd())
    return ["a.h5", *GIVEN_DT]


@layout
def a_slice_of_a_larger_archive():
    larger = np.full((80, 2, 6, 10), np.inf)
    larger[3:75:2, 1, :, 1:9] = DATA
    save_h5("a.h5", u=larger, t=DT / 2 * np.arange(80))
    return ["a.h5", "--start", 3, "--stop", -5, "--step", 2, "--select", "-1,...,8:0:-1"]


@layout
def two_fields_of_different_shapes():
    save_h5("a.h5", u=DATA[:, :2], p=DATA[:, 2:].reshape(36, -1).T, t=TIMES)
    return ["a.h5", "-d", "u", "-d", "p"]


@layout
def a_step_with_the_archive_s_dt():
    np.save("a.npy", np.repeat(DATA, 2, axis=0))
    return ["a.npy", "--step", 2, "--dt", DT / 2]


@layout
def temperature_named_t_beside_a_static_field():
    with h5py.File(save_h5("a.nc", t=DATA, z=DATA[0], lsm=DATA[1]), "r+") as file:
        file["t"].dims[0].attach_scale(scale(file, "time", TIMES))
    return ["a.nc"]


@layout
def matrix_named_x_beside_parameters():
    return [save_h5("a.mat", X=DATA.reshape(36, -1), params=np.ones((3, 1)), dt=[[DT]])]


@layout
def decimals_with_underscores():
    return [npy_steps(lambda step: f"u_{step / 4}".replace(".", "_")), *GIVEN_DT]


@layout
def restarts_of_which_the_first_has_no_number():
    directory = folder()
    for number, (block, times) in enumerate(STRETCHES):
        save_h5(directory / f"run{f'_{number}' if number else ''}.h5", u=block, t=times)
    return [directory]


@layout
def a_variable_per_file():
    directory = folder()
    for number, (block, times) in enumerate(STRETCHES):
        save_h5(directory / f"u.{number}.nc", u=block[:, :2], time=times)
        save_h5(directory / f"v.{number}.nc", v=block[:, 2:], time=times)
    return [directory, "-d", "u", "-d", "v"]


@layout
def a_group_per_trajectory():
    runs = {f"000{i}/data": DATA[7 * i : 7 * i + 8] for i in range(5)}
    times = {f"000{i}/grid/t": TIMES[:8] for i in range(5)}
    return [save_h5("a.h5", **runs, **times), "-d", "data", "--trajectories"]


@layout
def xdmf_file_per_step():
    for step, (time, item) in enumerate(meshio_steps()):
        grid = f'<Grid>{time}<Attribute Name="u">{item}</Attribute></Grid>'
        Path(f"s{step}.xmf").write_text(f"<Xdmf><Domain>{grid}</Domain></Xdmf>")
    return ["*.xmf"]


@layout
def xdmf_that_includes_its_steps():
    xdmf_file_per_step()
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return xdmf([], "".join(f'<xi:include {namespace} href="s{i}.xmf"/>' for i in range(36)))


@layout
def pairs_from_two_inputs():
    order = np.random.default_rng(0).permutation(len(DATA) - 1)
    x, y = (save_h5(f"{n}.h5", u=DATA[order + i], t=TIMES[order + i]) for i, n in enumerate("xy"))
    return [x, y, "--pairs"]


@layout
def interleaved_pairs():
    steps = np.stack([np.arange(35), np.arange(1, 36)], axis=1)[::-1].ravel()
    return [save_h5("a.h5", u=DATA[steps], t=TIMES[steps]), "--pairs"]


@layout
def trajectories_in_files():
    np.save("b.npy", DATA[:20])
    np.save("a.npy", DATA[19:])
    return ["a.npy", "b.npy", "--trajectories", *GIVEN_DT]


@layout
def trajectories_on_an_axis():
    runs = np.stack([DATA[start : start + 8] for start in range(0, 35, 7)], axis=-1)
    return [save_h5("a.h5", u=runs, t=TIMES[:8]), "--trajectory-axis", -1]


@layout
def a_restart_that_repeats_a_step():
    steps = [*range(20), *range(19, 36)]
    return [save_h5("a.h5", u=DATA[steps], t=TIMES[steps]), "--skip-gaps"]
