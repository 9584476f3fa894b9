"""XDMF temporal collections: which stored array is which field at which time."""

import codecs
import copy
import re
from dataclasses import replace
from math import prod
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from sdmd_cli.errors import SdmdError
from sdmd_cli.geometry import XdmfMesh
from sdmd_cli.sources.formats.binary import BinaryReader
from sdmd_cli.sources.formats.choice import NoFieldError, choose_fields
from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.refs import ArrayRef, StoredField, stored_times

MAX_XDMF_BYTES = 64 << 20
_BINARY_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}


class XdmfReader(Reader):
    """An XDMF file: it declares fields whose arrays lie in HDF5 or binary files."""

    is_index = True

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return b"<Xdmf" in head.replace(b"\0", b"")

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField]:
        """Unless the file is `alone`, it may also be one step with no collection around it."""
        document = _Document(self.path)
        try:
            return document.fields(wanted, alone)
        except SdmdError:
            raise
        except (ValueError, IndexError, KeyError, TypeError, SyntaxError) as error:
            raise SdmdError(f"{self.path} is not valid XDMF ({error}); write it again") from None


def decode_xml(data: bytes, errors: str = "strict") -> str:
    """By the byte-order mark, else by the declaration, else as UTF-8."""
    for mark, encoding in [
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
        (codecs.BOM_UTF8, "utf-8-sig"),
        (b"<\0", "utf-16-le"),
        (b"\0<", "utf-16-be"),
    ]:
        if data.startswith(mark):
            return data.decode(encoding, errors)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data)
    return data.decode(declared[1].decode() if declared and errors == "strict" else "utf-8", errors)


class _Document:
    """A parsed XDMF file."""

    def __init__(self, path: str) -> None:
        self._path, self._files = path, OpenFiles()
        self._included: list[str] = []
        if Path(path).stat().st_size > MAX_XDMF_BYTES:
            raise SdmdError(
                f"{path} is larger than the limit for XDMF, {MAX_XDMF_BYTES >> 20} MiB; "
                "give the HDF5 files that it points to instead"
            )
        try:
            text = decode_xml(Path(path).read_bytes()).strip()
            self._root = ElementTree.fromstring(re.sub(r"^<\?xml[^>]*\?>", "", text))
        except (ElementTree.ParseError, UnicodeError, LookupError) as error:
            raise SdmdError(
                f"{path} is not well-formed XML ({error}); if its writer was stopped, close the "
                "open tags, or give the HDF5 file instead"
            ) from None

    def fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField]:
        steps: dict[str, list[tuple[Element, Element, float | None]]] = {}
        collections = [
            grid
            for grid in self._root.iter("Grid")
            if grid.get("CollectionType", "").lower() == "temporal"
        ]
        for collection in collections or ([] if alone else self._root.findall("Domain")):
            grids = [grid for child in collection for grid in self._step_in(child)]
            for grid, time in zip(grids, self._times(collection, grids), strict=False):
                grid = self._uniform(grid)
                for attribute in grid.findall("Attribute"):
                    name = attribute.get("Name", "field")
                    steps.setdefault(name, []).append((grid, attribute, time))
        if not steps:
            raise NoFieldError(
                f"{self._path} has no temporal collection with fields; give the HDF5 files instead"
            )
        chosen = choose_fields(self._path, list(steps), wanted)
        return [self._field(name, steps[name]) for name in chosen]

    def _step_in(self, child: Element) -> list[Element]:
        """A collection's grid, which may be included from a local file."""
        if not (child.tag.endswith("}include") and (name := child.get("href"))):
            return [child] if child.tag == "Grid" else []
        path = Path(self._path).parent / name
        if not path.is_file():
            raise SdmdError(f"{self._path} includes {path}, which is missing; restore it")
        self._included.append(str(path))
        grids = _Document(str(path))._root.iter("Grid")
        steps = [grid for grid in grids if grid.find("Attribute") is not None]
        if len(steps) != 1:
            raise self._unsupported(f"a step as the {len(steps)} grids of {path}")
        return steps

    def _field(self, name: str, steps: list[tuple[Element, Element, float | None]]) -> StoredField:
        refs = []
        for _, attribute, time in steps:
            items = attribute.findall("DataItem")
            if len(items) != 1:
                raise self._unsupported(f"the field {name!r} as {len(items)} data items")
            times = None if time is None else stored_times(time, "the XDMF's times")
            refs.append(replace(self._ref(items[0]), times=times, is_snapshot=True))
        grid, attribute, _ = steps[0]
        mesh = self._mesh(grid)
        geometry = None
        if mesh:
            center, kind = attribute.get("Center", "Node"), attribute.get("AttributeType", "Scalar")
            dimensions = attribute.findall("DataItem")[0].get("Dimensions", "")
            geometry = XdmfMesh(mesh, center, kind, dimensions)
        return StoredField(
            name.replace("/", "_"), refs, geometry, other_files=[self._path, *self._included]
        )

    def _times(self, collection: Element, grids: list[Element]) -> list[float | None]:
        listed = collection.find("Time")
        if listed is not None and (item := listed.find("DataItem")) is not None:
            values = self._values(item)
            if listed.get("TimeType", "").lower() == "hyperslab":
                values = [values[0] + values[1] * step for step in range(len(grids))]
            if len(values) < len(grids):
                raise ValueError(f"{len(values)} times for {len(grids)} grids")
            return list(values)
        elements = [grid.find(".//Time") for grid in grids]
        texts = [None if each is None else each.get("Value") for each in elements]
        return [None if text is None else float(text) for text in texts]

    def _uniform(self, grid: Element) -> Element:
        while inner := grid.findall("Grid"):
            if len(inner) > 1:
                raise self._unsupported("each step as several grids")
            grid = inner[0]
        return grid

    def _resolved(self, element: Element) -> Element:
        """Follow a Reference, which is an XPath from the root."""
        if not (reference := element.get("Reference")):
            return element
        path = (element.text or "").strip() if reference == "XML" else reference
        target = self._root.find("." + path.removeprefix("/Xdmf"))
        if target is None:
            raise self._unsupported(f"a reference to {path!r}")
        return target

    def _values(self, item: Element) -> list[float]:
        item = self._resolved(item)
        if item.get("Format", "XML").upper() == "XML":
            return [float(word) for word in (item.text or "").split()]
        ref = self._ref(item)
        return list(np.ravel(self._files.reader(Hdf5Reader, ref.path).variable(ref.name).values()))

    def _ref(self, item: Element) -> ArrayRef:
        item = self._resolved(item)
        kind = item.get("ItemType", item.get("Type", "Uniform")).lower()
        if kind == "hyperslab":
            selection, data = item.findall("DataItem")
            return self._hyperslab(self._ref(data), [int(v) for v in self._values(selection)])
        form = item.get("Format", "XML").upper()
        if kind != "uniform" or form not in ("HDF", "BINARY"):
            raise self._unsupported(f"data as a {kind} item in the format {form}")
        path, name = self._location(item)
        if not Path(path).is_file():
            raise SdmdError(f"{self._path} points to {path}, which is missing; restore it")
        if form == "HDF":
            return self._files.reader(Hdf5Reader, path).ref(name)
        number = item.get("NumberType", item.get("DataType", "Float")).lower()
        size = 1 if "char" in number else int(item.get("Precision", "4"))
        order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
        dtype = np.dtype(f"{order}{_BINARY_KINDS[number]}{size}")
        shape = tuple(map(int, item.attrib["Dimensions"].split()))
        return ArrayRef(BinaryReader, path, "", shape, dtype, offset=int(item.get("Seek", "0")))

    def _hyperslab(self, ref: ArrayRef, numbers: list[int]) -> ArrayRef:
        starts, strides, counts = np.reshape(numbers, (3, len(ref.shape))).tolist()
        region: list[int | range] = []
        for start, stride, count, length in zip(starts, strides, counts, ref.shape, strict=True):
            if min(start, stride - 1, count - 1) < 0 or start + stride * (count - 1) >= length:
                raise SdmdError(f"{self._path} selects values outside {ref.label}; write it again")
            region.append(
                start if count == 1 < prod(counts) else range(start, length, stride)[:count]
            )
        return replace(ref, region=tuple(region))

    def _location(self, item: Element) -> tuple[str, str]:
        path, name = (item.text or "").strip(), ""
        if item.get("Format", "").upper() == "HDF":
            path, _, name = path.rpartition(":/" if ":/" in path else ":")
        return str(Path(self._path).parent / path.strip()), "/" + name.strip().lstrip("/")

    def _mesh(self, grid: Element) -> str | None:
        """The grid's topology and geometry as XML, with absolute paths.

        Producers share one mesh through an XInclude that names a grid, or means the first.
        """
        pointer = " ".join(child.get("xpointer", "") for child in grid)
        named = re.search(r"@Name=[\"']([^\"']*)", pointer)
        grids = [each for each in self._root.iter("Grid") if named and each.get("Name") == named[1]]
        mesh = Element("Grid")
        for tag in "Topology", "Geometry":
            found = (holder.find(f".//{tag}") for holder in [grid, *grids, self._root])
            element = next((each for each in found if each is not None), None)
            if element is None:
                return None
            try:
                mesh.append(copy.deepcopy(self._resolved(element)))
            except SdmdError:
                return None
        for item in mesh.iter("DataItem"):
            if item.get("Format", "").upper() in ("HDF", "BINARY"):
                path, name = self._location(item)
                suffix = f":{name}" if item.get("Format", "").upper() == "HDF" else ""
                item.text = f"{Path(path).absolute()}{suffix}"
        return ElementTree.tostring(mesh, encoding="unicode")

    def _unsupported(self, what: str) -> SdmdError:
        return SdmdError(
            f"{self._path} stores {what}, which sdmd does not read; "
            "give its HDF5 files instead, with --dataset"
        )
