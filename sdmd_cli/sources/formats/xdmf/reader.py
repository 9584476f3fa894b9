"""The reader of XDMF files: from the grids' attributes to fields, each with its mesh as XML."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError, UsageError, read_error, system_errno
from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.choice import NoFieldError, choose_fields
from sdmd_cli.sources.formats.limits import BYTES_PER_ENTRY
from sdmd_cli.sources.formats.reader import Reader, StoredField
from sdmd_cli.sources.formats.xdmf.cells import attribute_type
from sdmd_cli.sources.formats.xdmf.document import Document, is_xdmf
from sdmd_cli.sources.formats.xdmf.grids import Grids, Piece, Series, block_names, field_name
from sdmd_cli.sources.formats.xdmf.items import Items
from sdmd_cli.sources.formats.xdmf.vocabulary import format_of, keyword, require_understood
from sdmd_cli.sources.times import stored_times
from sdmd_cli.space.geometry import XdmfMesh


class XdmfReader(Reader):
    """An XDMF file: it declares fields whose arrays lie in HDF5 or binary files, or in itself."""

    is_index = True

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return is_xdmf(path, head)

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField]:
        """Return the chosen fields. Unless the file is `alone`, it may be a single step."""
        try:
            return _Fields(Document(self.path), alone).choose(wanted)
        except SdmdError:
            raise
        except (ValueError, IndexError, KeyError, TypeError, OverflowError) as error:
            otherwise = f"{self.path} is not valid XDMF ({error!s:.200}); write it again"
            raise read_error(self.path, error, otherwise) from None
        except (OSError, RuntimeError) as error:
            label = getattr(error, "filename", None) or f"{self.path} or a file that it points to"
            raise read_error(label, error) from None


class _Fields:
    """The fields of one document: one for each block of each attribute."""

    def __init__(self, document: Document, alone: bool) -> None:
        if document.root.tag != "Xdmf":
            raise NoFieldError(
                f"{document.path} has <{document.root.tag}> as its root, not <Xdmf>; "
                "give an XDMF file"
            )
        self._document, self._items = document, Items(document)
        self._grids = Grids(document, self._items, alone)
        if not self._grids.names() or (alone and not self._grids.has_steps()):
            raise NoFieldError(
                f"{document.path} has no temporal collection with fields; if it is one step, "
                "give the files of all steps"
            )

    def choose(self, wanted: tuple[str, ...]) -> list[StoredField]:
        """Return the fields that --dataset names: NAME means all blocks, and NAME/BLOCK one."""
        path, names = self._document.path, self._grids.names()
        found: list[StoredField] = []
        for text in wanted or choose_fields(path, names, ()):
            name, _, block = text.rpartition("/")
            if name in names and text not in names and not self._matches_whole_names(text):
                found += self._fields_on_blocks(name, block)
            else:
                found += [
                    f
                    for n in choose_fields(path, names, (text,))
                    for f in self._fields_on_blocks(n)
                ]
        if len({each.name for each in found}) < len(found):
            raise UsageError(f"--dataset names a field of {path} twice")
        found[0].other_files = [*self._document.files, *sorted(self._items.sources)]
        found[0].notes += self._grids.notes
        return found

    def _matches_whole_names(self, text: str) -> bool:
        """Return whether the text is a pattern for attributes whose own names have slashes."""
        start = text.partition("*")[0]
        return "*" in text and any(name.startswith(start) for name in self._grids.names())

    def _fields_on_blocks(self, name: str, wanted: str = "") -> list[StoredField]:
        """Return a field for each of an attribute's blocks, or for those that `wanted` names."""
        blocks, stem = self._grids.blocks(name), name.replace("/", "_")
        if len(blocks) == 1 and not wanted:
            return [self._stored_field(stem, blocks[0], is_block=False)]
        labels = block_names(blocks) or list(map(str, range(len(blocks))))
        by_name = {f"{name}/{label}": series for label, series in zip(labels, blocks, strict=True)}
        chosen = list(by_name)
        if wanted:
            chosen = choose_fields(self._document.path, chosen, (f"{name}/{wanted}",))
        found = [
            self._stored_field(key.replace("/", "_"), by_name[key], is_block=True) for key in chosen
        ]
        if not wanted:
            found[0].notes.append(Note(f"{name} lies on {len(blocks)} blocks, which are stacked"))
        return found

    def _stored_field(self, name: str, series: Series, is_block: bool) -> StoredField:
        refs, numberings = [], set()
        for piece in series:
            values, *numbering = self._data_items(piece.attribute)
            times = None if piece.time is None else stored_times(piece.time, "the XDMF's times")
            refs.append(replace(self._items.ref(values), times=times, is_snapshot=True))
            numberings.add(tuple(map(self._items.digest, numbering)))
            if len(numberings) > 1:
                raise SdmdError(
                    f"{self._document.path} numbers the degrees of freedom of {name!r} anew at "
                    f"step {len(refs) - 1}, as after a restart on other ranks or a new mesh; "
                    "write all steps again from one function space, or run the stretches apart"
                )
        # Degrees of freedom lie neither on the mesh's nodes nor on its cells.
        if numberings != {()}:
            return StoredField(name, refs)
        return StoredField(
            name, refs, _stored_mesh(self._document, self._items, series[0], is_block)
        )

    def _data_items(self, attribute: Element) -> list[Element]:
        """Return an attribute's DataItems: the values, then any that say where each belongs."""
        require_understood(self._document, attribute)
        found = self._document.find(attribute, "DataItem")
        is_function = keyword(attribute, "ItemType") == "finiteelementfunction"
        if len(found) not in ((2, 3, 4) if is_function else (1,)):
            raise self._document.error(
                attribute,
                f"stores the field {field_name(attribute)!r} as {len(found)} data items, "
                "which sdmd does not read; write each array as an Attribute of its own",
            )
        return [found[1], found[0], *found[2:]] if is_function else found


def _stored_mesh(document: Document, items: Items, piece: Piece, is_block: bool) -> XdmfMesh | None:
    """Return a field's mesh as XML that stands by itself, or None if it cannot be told.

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
            mesh.append(_standalone_copy(document, items, element, 0))
    except SdmdError as error:
        if system_errno(error):
            raise
        return None
    attribute = piece.attribute
    dimensions = document.find(attribute, "DataItem")[0].get("Dimensions", "")
    kind = attribute.get("AttributeType", attribute.get("Type", "Scalar"))
    if kind == "None":  # OpenGeoSys's, which VTK misreads
        kind = attribute_type(int(dimensions.split()[1]) if len(dimensions.split()) == 2 else 1)
    xml = ElementTree.tostring(mesh, encoding="unicode")
    return XdmfMesh(xml, attribute.get("Center", "Node"), kind, dimensions)


def _standalone_copy(document: Document, items: Items, element: Element, depth: int) -> Element:
    """Return a copy with no references or includes, and with absolute paths."""
    element = document.dereference(element)
    document.budget.spend(1 + len(element.text or "") // BYTES_PER_ENTRY, depth)
    copy = Element(element.tag, element.attrib)
    copy.text, copy.tail = element.text, element.tail
    children = document.children(element, mesh=True)
    copy.extend([_standalone_copy(document, items, each, depth + 1) for each in children])
    if element.tag == "DataItem" and format_of(element) in ("hdf", "binary") and not children:
        path, name, slab = items.location(element)
        copy.text = str(Path(path).absolute())
        if name:
            copy.text += f":{name}|{slab}" if slab else f":{name}"
            copy.set("Format", "HDF")
    return copy
