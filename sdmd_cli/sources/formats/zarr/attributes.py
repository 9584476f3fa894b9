"""Attributes in JSON, with xarray's ways of storing _FillValue, as the rules expect them."""

import base64
import json
import re
import struct
from typing import Any

import numpy as np

DIMENSIONS = "_ARRAY_DIMENSIONS"


def plain_attributes(stored: dict[str, Any]) -> dict[str, Any]:
    attributes = {key: _plain(value) for key, value in stored.items() if value is not None}
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _decoded(attributes["_FillValue"])
    return attributes


def with_fill_value(attributes: dict[str, Any], fill: Any) -> dict[str, Any]:
    """In version 2, xarray keeps _FillValue as the array's fill value. Others write both."""
    own = attributes.get("_FillValue", fill)
    if isinstance(own, int | float) and own != fill and fill:
        own = [own, fill]
    return {**attributes, "_FillValue": own}


def _plain(value: Any) -> Any:
    """A ragged list, which is no array, becomes text."""
    try:
        np.asarray(value)
    except ValueError:
        return json.dumps(value)
    return value


def _decoded(fill: Any) -> Any:
    """In version 3, xarray writes a float as a double in base64, and a complex number as two."""
    parts = fill if isinstance(fill, list) and len(fill) == 2 else [fill]
    if not all(isinstance(p, str) and re.fullmatch(r"[A-Za-z0-9+/]{11}=", p) for p in parts):
        return fill
    numbers = [struct.unpack("<d", base64.b64decode(part))[0] for part in parts]
    return complex(*numbers) if len(numbers) == 2 else numbers[0]
