"""Exodus II: the nodes once each, and the elements of all blocks."""

import re
from contextlib import closing
from typing import Any

import numpy as np

from sdmd_cli.errors import SdmdError, read_error
from sdmd_cli.sources.formats.netcdf3 import read_header
from sdmd_cli.sources.formats.reader import head_of
from sdmd_cli.sources.formats.vtk.kinds import EXODUS_WORD_SIZE
from sdmd_cli.sources.formats.vtk.layout import Key
from sdmd_cli.sources.formats.vtk.library import binding
from sdmd_cli.sources.formats.vtk.library.binding import output_as_error
from sdmd_cli.sources.formats.vtk.library.series import Series
from sdmd_cli.sources.times import stored_times


class Database(Series):
    kind = "exodus"
    shares_points = True

    def __init__(self, path: str) -> None:
        super().__init__(path)
        if (rank := re.search(r"\.(\d+)\.\d+$", path)) and int(rank[1]) > 1:
            raise SdmdError(
                f"{path} is one of {rank[1]} parts of space; join them first: epu -auto {path}"
            )
        self.is_single_precision = _word_size(path) == 4
        self._reader = reader = binding.open_reader("IOExodus", "vtkExodusIIReader", path)
        self._types = {"Node": reader.NODAL, "Cell": reader.ELEM_BLOCK}
        # Only now: before the file is known, the first of these crashes.
        reader.SetSqueezePoints(False)
        reader.SetApplyDisplacements(False)
        reader.SetGenerateObjectIdCellArray(False)
        dtype = np.dtype(np.float32 if self.is_single_precision else float)
        self.times = stored_times(np.array(binding.times_of(reader)), "time_whole", dtype)

    def list_arrays(self, step: int) -> list[Key]:
        return [
            Key(center, self._reader.GetObjectArrayName(code, at))
            for center, code in self._types.items()
            for at in range(self._reader.GetNumberOfObjectArrays(code))
        ]

    def load_blocks(self, step: int, keys: list[Key]) -> list[Any]:
        with output_as_error(self.label(step)):
            for key in self.list_arrays(step):
                self._reader.SetObjectArrayStatus(self._types[key.center], key.name, key in keys)
            self._reader.SetTimeStep(step)
            self._reader.Update()
        return binding.leaf_blocks(self._reader.GetOutput().GetBlock(0))


def _word_size(path: str) -> int:
    """Return the bytes of each stored float. Raise if the file is cut short."""
    if head_of(path).startswith(b"CDF"):
        return int(read_header(path).attributes.get(EXODUS_WORD_SIZE, [8])[0])
    try:
        from sdmd_cli.sources.formats.hdf5.reader import Hdf5Reader

        with closing(Hdf5Reader(path)) as reader:
            found = reader.root.numbers(EXODUS_WORD_SIZE)
    except (OSError, LookupError) as error:
        raise read_error(path, error) from None
    return 8 if found is None else int(found[0])
