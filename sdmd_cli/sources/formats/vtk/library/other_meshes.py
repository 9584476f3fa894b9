"""The meshes of VTKHDF and XDMF, whose values are read without VTK."""

import contextlib
from typing import Any
from xml.etree import ElementTree

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.vtk.library import binding
from sdmd_cli.sources.formats.vtk.library.binding import GHOSTS, listening, new


def vtkhdf_blocks(path: str) -> list[Any]:
    reader = new("IOHDF", "vtkHDFReader")
    if hasattr(reader, "SetMergeParts"):  # merging sorts polygonal cells by their kind
        reader.SetMergeParts(False)
    with listening(path):
        reader.SetFileName(path)
        reader.UpdateInformation()
        selections = reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()
        for selection in selections:
            selection.DisableAllArrays()
            if selection.ArrayExists(GHOSTS):
                selection.EnableArray(GHOSTS)
        reader.Update()
    return binding.leaves(reader.GetOutputDataObject(0))


def xdmf_blocks(xml: str) -> list[Any]:
    grid = ElementTree.fromstring(xml)
    for item in grid.iter("DataItem"):
        if item.get("Format", "XML").upper() in ("HDF", "XML"):
            item.set("Precision", "8")  # left out, it would be taken as 4 bytes
    root = ElementTree.Element("Xdmf", Version="2.0")
    ElementTree.SubElement(root, "Domain").append(grid)
    reader = new("IOXdmf2", "vtkXdmfReader")
    with contextlib.suppress(SdmdError):
        with listening("the XDMF's mesh"):
            reader.SetReadFromInputString(True)
            reader.SetInputString(ElementTree.tostring(root, "unicode"))
            reader.Update()
        if blocks := binding.leaves(reader.GetOutputDataObject(0)):
            return blocks
    raise SdmdError(
        "VTK cannot read the XDMF's mesh as it is written; give any weights in a file, and "
        "export to .xdmf"
    )
