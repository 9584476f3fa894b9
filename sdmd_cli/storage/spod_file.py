"""Reading back what `sdmd spod -o` wrote, to plot or export it."""

import contextlib
import json
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.hdf5_output import root_text, split_by_field

FORMAT = "sdmd spod"


def is_spod_file(path: Path | None) -> bool:
    return path is not None and path.is_file() and root_text(path, "format") == FORMAT


class SpodFile:
    """Its spectrum is read at once, and its modes on demand."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading(), h5py.File(path, "r", locking=False) as file:
            self.frequencies, self.energies = file["frequency"][()], file["energy"][()]
            self.total, self.mode_frequencies = file["total"][()], file["mode_frequency"][()]
            self.fields: list[Any] = json.loads(file["fields"][()].tobytes())
            self.time_unit = str(file.attrs["time_unit"]) if file.attrs["dt_known"] else None
            datasets = [file["modes"][each["name"]] for each in self.fields]
            self._places = [int(each.id.get_offset()) for each in datasets]
            self._sizes = [prod(each.shape[1:]) for each in datasets]

    def values(self, modes: list[int], points: range) -> Array:
        values = np.empty((len(modes), len(points)), complex)
        with self._reading():
            for field, first, columns in split_by_field(self._sizes, points):
                for row, mode in zip(values[:, columns], modes, strict=True):
                    offset = (
                        self._places[field] + (mode * self._sizes[field] + first) * row.itemsize
                    )
                    row[:] = np.fromfile(self.path, complex, len(row), offset=offset)
        return values

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyError, ValueError, TypeError):
            raise SdmdError(
                f"{self.path} is not as sdmd spod wrote it; write it again with sdmd spod -o"
            ) from None
