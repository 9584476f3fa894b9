"""The reader of XDMF files: from the grids' attributes to fields."""

from dataclasses import replace
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError, UsageError, read_error
from sdmd_cli.notes import Note
from sdmd_cli.sources.formats.choice import NoFieldError, choose_fields
from sdmd_cli.sources.formats.reader import Reader, StoredField
from sdmd_cli.sources.formats.xdmf.document import Document
from sdmd_cli.sources.formats.xdmf.grids import Grids, Series, block_names
from sdmd_cli.sources.formats.xdmf.items import Items
from sdmd_cli.sources.formats.xdmf.mesh import mesh_of
from sdmd_cli.sources.formats.xdmf.text import is_xdmf
from sdmd_cli.sources.formats.xdmf.vocabulary import require_understood, word
from sdmd_cli.sources.times import stored_times


class XdmfReader(Reader):
    """An XDMF file: it declares fields whose arrays lie in HDF5 or binary files, or in itself."""

    is_index = True

    @staticmethod
    def recognises(path: str, head: bytes) -> bool:
        return is_xdmf(path, head)

    def declared_fields(self, wanted: tuple[str, ...], alone: bool) -> list[StoredField]:
        """Unless the file is `alone`, it may also be one step with no collection around it."""
        try:
            return _Fields(Document(self.path), alone).chosen(wanted)
        except SdmdError:
            raise
        except (ValueError, IndexError, KeyError, TypeError, OverflowError) as error:
            otherwise = f"{self.path} is not valid XDMF ({error!s:.200}); write it again"
            raise read_error(self.path, error, otherwise) from None
        except (OSError, RuntimeError) as error:
            label = getattr(error, "filename", None) or f"{self.path} or a file that it points to"
            raise read_error(label, error) from None


class _Fields:
    """A field for each block of each attribute."""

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

    def chosen(self, wanted: tuple[str, ...]) -> list[StoredField]:
        """A name means all blocks, and NAME/BLOCK one of them."""
        path, names = self._document.path, self._grids.names()
        found: list[StoredField] = []
        for text in wanted or choose_fields(path, names, ()):
            name, _, block = text.rpartition("/")
            if name in names and text not in names and not self._is_pattern(text):
                found += self._blocks(name, block)
            else:
                found += [f for n in choose_fields(path, names, (text,)) for f in self._blocks(n)]
        if len({each.name for each in found}) < len(found):
            raise UsageError(f"--dataset names a field of {path} twice")
        found[0].other_files = [*self._document.files, *sorted(self._items.sources)]
        found[0].notes += self._grids.notes
        return found

    def _is_pattern(self, text: str) -> bool:
        """Whether it is one for attributes whose own names have slashes."""
        start = text.partition("*")[0]
        return "*" in text and any(name.startswith(start) for name in self._grids.names())

    def _blocks(self, name: str, wanted: str = "") -> list[StoredField]:
        blocks, stem = self._grids.blocks(name), name.replace("/", "_")
        if len(blocks) == 1 and not wanted:
            return [self._field(stem, blocks[0], is_block=False)]
        labels = block_names(blocks) or list(map(str, range(len(blocks))))
        by_name = {f"{name}/{label}": series for label, series in zip(labels, blocks, strict=True)}
        chosen = list(by_name)
        if wanted:
            chosen = choose_fields(self._document.path, chosen, (f"{name}/{wanted}",))
        found = [self._field(key.replace("/", "_"), by_name[key], is_block=True) for key in chosen]
        if not wanted:
            found[0].notes.append(Note(f"{name} lies on {len(blocks)} blocks, which are stacked"))
        return found

    def _field(self, name: str, series: Series, is_block: bool) -> StoredField:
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
        return StoredField(name, refs, mesh_of(self._document, self._items, series[0], is_block))

    def _data_items(self, attribute: Element) -> list[Element]:
        """The values, and then whatever says which value belongs where."""
        require_understood(self._document, attribute)
        found = self._document.find(attribute, "DataItem")
        is_function = word(attribute, "ItemType") == "finiteelementfunction"
        if len(found) not in ((2, 3, 4) if is_function else (1,)):
            raise self._document.error(
                attribute,
                f"stores the field {attribute.get('Name', 'field')!r} as {len(found)} data items, "
                "which sdmd does not read; write each array as an Attribute of its own",
            )
        return [found[1], found[0], *found[2:]] if is_function else found
