"""Odd names in what sdmd writes, and exports that are cut short."""

import os
from pathlib import Path
from xml.etree import ElementTree

import h5py
import netCDF4
import numpy as np
import pytest

from sdmd_cli.commands.group import cli
from tests.cli import modes, refused, save_h5, sdmd
from tests.reference import waves

LATIN_1 = os.fsdecode(b"caf\xe9")


def test_paths_that_are_not_utf_8():
    Path(LATIN_1).mkdir()
    np.save(f"{LATIN_1}/a.npy", waves(20, 30))
    sdmd("run", f"{LATIN_1}/a.npy", "-o", "a.sdmd", "--checkpoint", f"{LATIN_1}/c.h5", "-q")
    assert modes("a.sdmd")["checkpoint"] == str(Path(LATIN_1, "c.h5").resolve())
    for command in "export", "reconstruct":
        sdmd(command, "a.sdmd", "-o", f"{command}.nc")
        with netCDF4.Dataset(f"{command}.nc") as file:
            assert file.inputs.endswith("caf\\xe9/a.npy")


def test_odd_fields_and_units_in_every_writer():
    field, unit = '$\\rho_{<&"\x01:$', b"$\\x{\xb5\x02$"
    with h5py.File(save_h5("a.h5", **{field: waves(20, 64)}, time=np.arange(64.0)), "r+") as file:
        file["time"].attrs["units"] = unit
    sdmd("run", "a.h5", "-q")
    assert modes("a.sdmd")[f"modes/{field}"].shape[1] == 20
    for command in "pod", "spod", "reconstruct":
        sdmd(command, "a.sdmd", "-o", f"{command}.h5", "-q")
    for name in "e.xdmf", "e.vtu", "e.nc":
        sdmd("export", "a.sdmd", "-o", name)
    sdmd("plot", "spod.h5", "-o", "e.svg", "--top", 1)
    ElementTree.parse("e.svg")
    names = [each.get("Name") for each in ElementTree.parse("e.xdmf").iter("Attribute")]
    assert names[0] == '$\\rho_{<&"_:$_mode0_real'


def test_names_that_xdmf_cannot_refer_to():
    np.save("a.npy", waves(20, 30))
    sdmd("run", "a.npy")
    for name in LATIN_1, "\\rho", "a:b", "a\nb":
        refused("export", "a.sdmd", "-o", f"new/{name}.xdmf", says="XDMF cannot refer", status=2)
    assert not Path("new").exists()


def test_vtk_finds_the_values_whatever_their_name_begins_with():
    pyvista = pytest.importorskip("pyvista")
    np.savez("a.npz", **{".": waves(20, 30)})
    sdmd("run", "a.npz")
    for name in "é.xdmf", "~a.xdmf", " <&>.xdmf":
        sdmd("export", "a.sdmd", "-o", f"out/{name}", "--modes", 0)
        values = pyvista.read(f"out/{name}")["._mode0_magnitude"]
        assert np.linalg.norm(values) == pytest.approx(1)


@pytest.mark.parametrize("n_renames", [0, 1])
def test_an_export_that_is_cut_short_leaves_no_false_index(monkeypatch, n_renames):
    np.save("a.npy", waves(20, 30))
    sdmd("run", "a.npy")
    sdmd("export", "a.sdmd", "-o", "e.xdmf", "--modes", 0)
    rename, allowed = os.replace, iter(range(n_renames))

    def dying(*paths):
        if next(allowed, None) is None:
            raise SystemExit
        rename(*paths)

    monkeypatch.setattr(os, "replace", dying)
    with pytest.raises(SystemExit):
        cli.main(["export", "a.sdmd", "-o", "e.xdmf", "--modes", "1", "--overwrite"])
    with h5py.File("e.xdmf.h5") as file:
        assert list(file["field0"]) == [f"mode{n_renames}"]
    assert not Path("e.xdmf").exists()
