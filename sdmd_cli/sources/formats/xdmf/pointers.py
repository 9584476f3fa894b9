"""The part of XPointer and XPath that XDMF's writers use."""

import re
from xml.etree.ElementTree import Element

_STEP = re.compile(r"""(//?)([\w*]+)((?:\[(?:[^\]"']|"[^"]*"|'[^']*')*\])*)""")
_PREDICATE = re.compile(r"""\[((?:[^\]"']|"[^"]*"|'[^']*')*)\]""")
_MESH_ONLY = re.compile(
    r"/((Topology|Geometry)(\[[^\]]*\])*|\*\[(\s*self::(Topology|Geometry)\s*(or)?)+\])\s*\)?\s*$"
)


def points_to_a_mesh(pointer: str) -> bool:
    return _MESH_ONLY.search(pointer) is not None


def select(root: Element, pointer: str) -> list[Element]:
    """Empty if nothing matches, or if the pointer has more than names, places and attributes."""
    pointer = pointer.strip()
    if places := re.fullmatch(r"element\(((?:/\d+)+)\)", pointer):
        pointer = re.sub(r"\d+", r"*[\g<0>]", places[1])
    elif wrapped := re.fullmatch(r"xpointer\((.*)\)", pointer, re.DOTALL):
        pointer = wrapped[1].strip()
    if not pointer.startswith("/"):
        pointer = f"/{pointer}" if pointer.startswith(root.tag) else f"/*/{pointer}"
    if _STEP.sub("", pointer):
        return []
    found = [Element("")]
    found[0].append(root)
    for slashes, tag, predicates in _STEP.findall(pointer):
        parents = found if slashes == "/" else [inner for each in found for inner in each.iter()]
        tests, found = _PREDICATE.findall(predicates), []
        for parent in dict.fromkeys(parents):
            children = list(parent) if tag == "*" else parent.findall(tag)
            for test in tests if children else ():
                children = _filtered(children, test.strip())
            found += children
    order = {each: at for at, each in enumerate(root.iter())} if len(found) > 1 else {}
    return sorted(found, key=lambda each: order.get(each, 0))


def _filtered(elements: list[Element], test: str) -> list[Element]:
    if test.isdecimal():
        return elements[int(test) - 1 : int(test)]
    if test == "last()":
        return elements[-1:]
    if equal := re.fullmatch(r"""@(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')""", test):
        return [each for each in elements if each.get(equal[1]) == (equal[2] or equal[3] or "")]
    if re.fullmatch(r"self::\w+(\s+or\s+self::\w+)*", test):
        tags = re.findall(r"self::(\w+)", test)
        return [each for each in elements if each.tag in tags]
    return []
