"""One array from the pieces that MPI ranks wrote, each into a file of its own."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.formats.packing import Packing
from sdmd_cli.sources.formats.refs import ArrayRef
from sdmd_cli.sources.selection import Box


@dataclass(frozen=True)
class PiecedArray:
    """Its values are unpacked, as each piece may be packed in its own way."""

    pieces: tuple[ArrayRef, ...]
    dtype: np.dtype[Any]
    open: Callable[[ArrayRef], tuple[StoredArray, Packing]]

    def read(self, box: Box, out: Array) -> None:
        for ref in self.pieces:
            assert ref.part is not None
            corner = (0,) * (len(box) - len(ref.part.start)) + ref.part.start
            target = tuple(
                slice(bisect_left(axis, start), bisect_left(axis, start + length))
                for axis, start, length in zip(box, corner, ref.shape, strict=True)
            )
            inside = [axis[part] for axis, part in zip(box, target, strict=True)]
            if all(inside):
                array, packing = self.open(ref)
                own = zip(inside, corner, strict=True)
                array.read(
                    tuple(range(a.start - n, a.stop - n, a.step) for a, n in own), out[target]
                )
                packing.unpack(out[target])
