"""An XDMF file and those that it includes, as one tree."""

import os
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from sdmd_cli.errors import SdmdError
from sdmd_cli.sources.formats.limits import BYTES_PER_ENTRY, OPENING_WORK, Budget
from sdmd_cli.sources.formats.xdmf import pointers
from sdmd_cli.sources.formats.xdmf.text import parse


class Document:
    """Follows includes and references on demand, and knows which file each element is from."""

    def __init__(self, path: str) -> None:
        self.path, self.budget = path, Budget(path)
        self._roots: dict[str, Element] = {}
        self._homes: dict[Element, tuple[str, int]] = {}
        self._selected: dict[tuple[str, str], list[Element]] = {}
        self.root = self._load(path)

    @property
    def files(self) -> list[str]:
        return list(self._roots)

    def home(self, element: Element) -> tuple[str, int]:
        """Its file, and its place among that file's elements."""
        return self._homes[element]

    def root_of(self, element: Element) -> Element:
        return self._roots[self.home(element)[0]]

    def error(self, element: Element, text: str) -> SdmdError:
        return SdmdError(f"{self.home(element)[0]} {text}")

    def children(self, parent: Element, mesh: bool = False) -> list[Element]:
        """With includes replaced. Only if `mesh` are those followed that can only bring a mesh."""
        return list(self._expanded(list(parent), mesh, 0))

    def find(self, parent: Element, tag: str) -> list[Element]:
        return [self.resolved(each) for each in self.children(parent) if each.tag == tag]

    def resolved(self, element: Element) -> Element:
        """What its Reference stands for, or itself."""
        depth = 0
        while reference := element.get("Reference", "").strip():
            self.budget.spend(1, depth := depth + 1)
            path = (element.text or "").strip() if reference.upper() == "XML" else reference
            found = self._select(self.home(element)[0], path) or self._select(self.path, path)
            if not found or found[0].tag != element.tag:
                raise self.error(
                    element,
                    f"has the Reference {path!r}, which leads to no {element.tag}; correct it, or "
                    f"put the {element.tag} in its place",
                )
            element = found[0]
        return element

    def _load(self, path: str) -> Element:
        if path not in self._roots:
            n_entries = OPENING_WORK + Path(path).stat().st_size // BYTES_PER_ENTRY
            self.budget.visit(os.path.realpath(path), n_entries)
            root = self._roots[path] = parse(path)
            self._homes.update((each, (path, at)) for at, each in enumerate(root.iter()))
        return self._roots[path]

    def _select(self, path: str, pointer: str) -> list[Element]:
        if (path, pointer) not in self._selected:
            self._selected[path, pointer] = pointers.select(self._load(path), pointer)
        return self._selected[path, pointer]

    def _expanded(self, elements: list[Element], mesh: bool, depth: int) -> Iterator[Element]:
        if depth:
            self.budget.spend(len(elements), depth)
        for element in elements:
            if element.tag in ("Xdmf", "Domain") and depth:
                yield from self._expanded(list(element), mesh, depth + 1)
            elif not element.tag.endswith("}include"):
                yield element
            elif mesh or not pointers.points_to_a_mesh(element.get("xpointer", "")):
                yield from self._expanded(self._included(element), mesh, depth + 1)

    def _included(self, include: Element) -> list[Element]:
        path = self.home(include)[0]
        name, pointer = include.get("href", ""), include.get("xpointer")
        if "://" in name or include.get("parse", "xml") != "xml":
            raise self.error(
                include,
                f"includes {name}, but only local files of XML are included; "
                "put its content in the include's place",
            )
        if name:
            spellings = [Path(path).parent / each for each in (name, unquote(name))]
            if not (target := next(filter(None, map(existing, spellings)), None)):
                raise self.error(include, f"includes {spellings[0]}, which is missing; restore it")
            path = target
        found = self._select(path, pointer) if pointer else [self._load(path)]
        if not found:
            raise self.error(
                include,
                f"has the xpointer {pointer!r}, by which sdmd finds nothing in {path}; write it "
                "as a plain path, such as xpointer(/Xdmf/Domain/Grid[1])",
            )
        return found


def existing(path: Path) -> str | None:
    """The file as it is spelled, or with the backslashes of Windows as separators."""
    if path.is_file():
        return str(path)
    path = Path(str(path).replace("\\", "/"))
    return str(path) if path.is_file() else None
