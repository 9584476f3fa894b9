"""Reading back what `sdmd spod -o` wrote, to plot or export it."""

import json
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.core.solve.spod import N_ENERGIES
from sdmd_cli.errors import SdmdError
from sdmd_cli.storage.hdf5_output import File, for_hdf5, root_text, split_by_field
from sdmd_cli.storage.matrices import FileMatrix
from sdmd_cli.storage.reading import DAMAGE, StoredFile

FORMAT = "sdmd spod"


def is_spod_file(path: Path | None) -> bool:
    return path is not None and path.is_file() and root_text(path, "format") == FORMAT


class SpodFile:
    """Its spectrum is read at once, and its modes on demand."""

    def __init__(self, path: Path) -> None:
        self.path, self._raw = path, StoredFile(path)
        try:
            with self._raw.hdf5() as file:
                self._load(file)
        except SdmdError:
            raise
        except DAMAGE:
            raise SdmdError(
                f"{path} is not as sdmd spod wrote it; write it again with sdmd spod -o"
            ) from None

    def _load(self, file: File) -> None:
        self.fields: list[Any] = json.loads(self._raw.text_of(file["fields"]))
        self.time_unit = str(file.attrs["time_unit"]) if file.attrs["dt_known"] else None
        count, n_modes = len(file["frequency"]), len(file["mode_frequency"])

        def place(name: str, dtype: type, *shape: int) -> int:
            if (file[name].dtype, file[name].shape) != (dtype, shape):
                raise ValueError(f"{name} does not fit the other datasets")
            return self._raw.place_of(file[name])

        self._modes = []
        for field in self.fields:
            start = place(f"modes/{for_hdf5(field['name'])}", complex, n_modes, *field["shape"])
            form = start, np.dtype(complex), n_modes, range(prod(field["shape"]))
            self._modes.append(FileMatrix(self._raw, self.path, *form))
        shapes = {"frequency": [count], "energy": [count, N_ENERGIES], "total": [count]}
        shapes["mode_frequency"] = [n_modes]
        for name, shape in shapes.items():
            place(name, float, *shape)
        spectrum = (file[name][()] for name in shapes)
        self.frequencies, self.energies, self.total, self.mode_frequencies = spectrum

    def values(self, modes: list[int], points: range) -> Array:
        values = np.empty((len(modes), len(points)), complex)
        sizes = [len(each.points) for each in self._modes]
        for field, first, columns in split_by_field(sizes, points):
            for row, mode in zip(values[:, columns], modes, strict=True):
                self._modes[field].read(range(first, first + len(row)), row[None], mode)
        return values
