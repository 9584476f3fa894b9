"""A field's mesh as XML that stands by itself, for the export."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError, system_errno
from sdmd_cli.sources.formats.limits import BYTES_PER_ENTRY
from sdmd_cli.sources.formats.xdmf.document import Document
from sdmd_cli.sources.formats.xdmf.grids import Piece
from sdmd_cli.sources.formats.xdmf.items import Items
from sdmd_cli.sources.formats.xdmf.vocabulary import format_of
from sdmd_cli.space.geometry import XdmfMesh


def mesh_of(document: Document, items: Items, piece: Piece, is_block: bool) -> XdmfMesh | None:
    """None if it cannot be told, as the values are read without it.

    A grid with no mesh means the file's first, unless it is one block of several.
    """
    mesh = Element("Grid")
    try:
        own = document.children(piece.grid, mesh=True)
        for tag in "Topology", "Geometry":
            found = [each for each in own if each.tag == tag]
            first = None if is_block else next(document.root.iter(tag), None)
            if (element := found[0] if found else first) is None:
                return None
            mesh.append(_standalone(document, items, element, 0))
    except SdmdError as error:
        if system_errno(error):
            raise
        return None
    attribute = piece.attribute
    dimensions = document.find(attribute, "DataItem")[0].get("Dimensions", "")
    xml = ElementTree.tostring(mesh, encoding="unicode")
    return XdmfMesh(xml, attribute.get("Center", "Node"), _kind(attribute, dimensions), dimensions)


def _kind(attribute: Element, dimensions: str) -> str:
    """OpenGeoSys writes Type="None", and VTK would take the components for further points."""
    kind = attribute.get("AttributeType", attribute.get("Type", "Scalar"))
    if kind != "None":
        return kind
    components = int(dimensions.split()[1]) if len(dimensions.split()) == 2 else 1
    return "Scalar" if components == 1 else "Vector" if components <= 3 else "Matrix"


def _standalone(document: Document, items: Items, element: Element, depth: int) -> Element:
    """A copy with no references or includes, and with absolute paths."""
    element = document.resolved(element)
    document.budget.spend(1 + len(element.text or "") // BYTES_PER_ENTRY, depth)
    copy = Element(element.tag, element.attrib)
    copy.text, copy.tail = element.text, element.tail
    children = document.children(element, mesh=True)
    copy.extend([_standalone(document, items, each, depth + 1) for each in children])
    if element.tag == "DataItem" and format_of(element) in ("hdf", "binary") and not children:
        path, name, slab = items.location(element)
        copy.text = f"{Path(path).absolute()}{name and ':'}{name}{slab and '|'}{slab}"
        if name:
            copy.set("Format", "HDF")
    return copy
