"""Users' names and units, as the formats that sdmd writes can hold them."""

import re
from collections.abc import Mapping
from typing import Any

# Python holds each byte of a name that is not UTF-8 as a surrogate.
_NOT_HDF5 = re.compile("[\x00\ud800-\udfff]|^[.]$")  # a lone dot names the group itself
NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def for_hdf5(text: str) -> str:
    """Return the text with an escape such as \\xe9 for each byte that HDF5 would not take."""
    return _NOT_HDF5.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def attributes_for_hdf5(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: for_hdf5(v) if isinstance(v, str) else v for key, v in attributes.items()}


def for_display(text: str) -> str:
    """Return the text with _ for each character that neither XML nor a font has."""
    return NOT_XML.sub("_", text)
