"""What the reader understands. Anything else could change the values, and is refused by name."""

from xml.etree.ElementTree import Element

from sdmd_cli.sources.formats.xdmf.document import Document

_ANY: tuple[str, ...] = ()
_LABELS = dict.fromkeys(["Name", "Unit", "Units", "Description", "Comment"], _ANY)
_GRID_TYPES = ("uniform", "collection", "tree")
_ITEM_TYPES = ("uniform", "hyperslab")
_TIME_TYPES = ("single", "list", "hyperslab", "range")
_NUMBER_TYPES = ("float", "double", "int", "uint", "char", "uchar", "short", "ushort")

# The attributes of each element, and their values in lower case.
_ATTRIBUTES: dict[str, dict[str, tuple[str, ...]]] = {
    "Xdmf": {},
    "Domain": {},
    "Grid": {
        "GridType": _GRID_TYPES,
        "Type": _GRID_TYPES,
        "CollectionType": ("spatial", "temporal", "none"),
    },
    "Time": {"TimeType": _TIME_TYPES, "Type": _TIME_TYPES, "Value": _ANY},
    "Attribute": {
        "ItemType": ("uniform", "finiteelementfunction"),
        **dict.fromkeys(["AttributeType", "Type", "Center", "Active", "Dimensions"], _ANY),
        **dict.fromkeys(["ElementFamily", "ElementDegree", "ElementCell"], _ANY),
    },
    "DataItem": {
        "ItemType": _ITEM_TYPES,
        "Type": _ITEM_TYPES,
        "Format": ("xml", "hdf", "hdf5", "h5", "binary"),
        "Major": ("row",),
        **dict.fromkeys(["Dimensions", "Rank", "NumberType", "DataType", "Precision"], _ANY),
        **dict.fromkeys(["Endian", "Compression"], _ANY),
        "Seek": ("0",),
    },
}
# HDF5 knows how it stores its values; for the other formats these attributes decide.
_OUTSIDE_HDF5 = {"NumberType": _NUMBER_TYPES, "DataType": _NUMBER_TYPES, "Compression": ("raw",)}
_BY_FORMAT = {
    "xml": _OUTSIDE_HDF5,
    "binary": {
        **_OUTSIDE_HDF5,
        "Endian": ("native", "big", "little"),
        "Precision": ("1", "2", "4", "8"),
        "Seek": _ANY,
    },
}
_IN_A_GRID = ("Grid", "Time", "Attribute", "Topology", "Geometry", "DataItem", "Set", "Map")
_CHILDREN = {"Xdmf": ("Domain", *_IN_A_GRID), "Domain": _IN_A_GRID, "Grid": _IN_A_GRID}


def keyword(element: Element, *keys: str, default: str = "") -> str:
    """Return the first of these attributes that the element has, in lower case."""
    return next(filter(None, (element.get(key, "").strip().lower() for key in keys)), default)


def format_of(item: Element) -> str:
    """Return where a DataItem keeps its values: "xml", "hdf" or "binary", if it is valid."""
    form = keyword(item, "Format", default="xml")
    return "hdf" if form in ("hdf5", "h5") else form


def require_understood(document: Document, element: Element) -> None:
    """Raise if the element has an attribute, a value or a child that the reader does not know."""
    tag = element.tag
    known = _LABELS | _ATTRIBUTES[tag]
    if tag == "DataItem":
        known |= _BY_FORMAT.get(format_of(element), {})
    # Those with a list of values first: ItemType="Function" says more than its operands do.
    for key in sorted(element.attrib if tag != "Xdmf" else (), key=lambda key: key not in known):
        value = keyword(element, key)
        if value and (key not in known or (known[key] and value not in known[key])):
            raise document.error(
                element,
                f'has {key}="{element.get(key)}" in <{tag}>, which sdmd does not read and which '
                "may change the values; write them as plain arrays"
                + ("" if key in known else ", or remove the attribute if it is only a label"),
            )
    for child in document.children(element):
        if child.tag not in ("Information", *_CHILDREN.get(tag, ("DataItem",))):
            raise document.error(
                child,
                f"has <{child.tag}> in <{tag}>, which sdmd does not read and which may change "
                "the values; write them as plain arrays, or remove it if it is only a label",
            )
