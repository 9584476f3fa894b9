"""openPMD's constant components: a group that holds a value and a shape in place of a dataset."""

import os
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.formats.hdf5.file import Attributes, name_of
from sdmd_cli.sources.formats.open_files import OpenFiles
from sdmd_cli.sources.formats.tree import Node, Variable
from sdmd_cli.sources.selection import Box


def is_constant(group: h5py.Group) -> bool:
    if "value" not in group.attrs or len(group):
        return False
    node = Node(Attributes(group))
    value, shape = np.asarray(node.attributes["value"]), node.numbers("shape")
    is_shape = shape is not None and shape.dtype.kind in "iu" and bool((shape >= 0).all())
    return is_shape and value.size == 1 and value.dtype.kind in "biufc"


class ConstantVariable(Variable):
    """One value at every point."""

    def __init__(self, group: h5py.Group) -> None:
        attributes = Attributes(group)
        self._value = np.asarray(attributes["value"]).reshape(())
        shape = tuple(np.ravel(attributes["shape"]).tolist())
        path = os.fsdecode(h5py.h5f.get_name(group.id))
        super().__init__(path, name_of(group), shape, self._value.dtype, attributes)

    def open(self, files: OpenFiles) -> StoredArray:
        return _ConstantArray(self._value, self._value.dtype)

    def values(self) -> Array:
        return np.broadcast_to(self._value, self.shape)


@dataclass(frozen=True)
class _ConstantArray:
    value: Array
    dtype: np.dtype[Any]

    def read(self, box: Box, out: Array) -> None:
        out[...] = self.value
