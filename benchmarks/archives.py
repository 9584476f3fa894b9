"""Synthetic archives: a mean, five travelling harmonics and Gaussian noise."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import zarr
import zarr.codecs.numcodecs

HARMONICS = np.arange(1, 6)


@dataclass(frozen=True)
class Archive:
    n_points: int = 200_000
    n_snapshots: int = 1000
    form: str = "h5"  # h5, npy, steps, gzip, time-last, tall-chunks, netcdf3, zarr or zarr-gzip
    dtype: str = "float64"
    noise: float = 0.1
    offset: float = 0.0
    land: float = 0.0  # the fraction of points that are NaN
    frequency: float = 0.0173  # of the first harmonic, in cycles a snapshot

    @property
    def eigenvalues(self):
        tones = np.exp(2j * np.pi * self.frequency * HARMONICS)
        return np.concatenate([[1], tones, tones.conj()])

    def blocks(self, size=50):
        rng = np.random.default_rng(0)
        x = np.linspace(0, 1, self.n_points, endpoint=False)
        shapes = 0.6 ** (HARMONICS[:, None] - 1) * np.exp(2j * np.pi * HARMONICS[:, None] * x)
        shapes = np.vstack([shapes.real, shapes.imag, self.offset + 1 + 0.3 * x])
        # A coast in every row of a grid 500 points wide.
        shapes[:, np.arange(self.n_points) % 500 < 500 * self.land] = np.nan
        for first in range(0, self.n_snapshots, size):
            steps = np.arange(first, min(first + size, self.n_snapshots))[:, None]
            phases = 2 * np.pi * self.frequency * HARMONICS * steps
            block = np.hstack([np.cos(phases), np.sin(phases), np.ones_like(steps)]) @ shapes
            if self.noise:
                block += self.noise * rng.standard_normal(block.shape)
            yield first, block.astype(self.dtype, copy=False)

    def write(self, path):
        shape = (self.n_snapshots, self.n_points)
        if self.form == "steps":
            Path(path).mkdir()
            for first, block in self.blocks():
                for step, snapshot in enumerate(block, first):
                    np.save(Path(path, f"step{step}.npy"), snapshot)
        elif self.form == "npy":
            with Path(path).open("wb") as file:
                header = {"descr": np.dtype(self.dtype).str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
                for _, block in self.blocks():
                    block.tofile(file)
        elif self.form == "netcdf3":
            with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
                file.createDimension("time", None), file.createDimension("x", self.n_points)
                self._fill(file.createVariable("u", self.dtype, ("time", "x")))
        elif self.form.startswith("zarr"):
            warnings.filterwarnings("ignore", "Numcodecs codecs")
            codecs = [zarr.codecs.numcodecs.Shuffle(elementsize=8), zarr.codecs.GzipCodec(level=4)]
            layout = {"chunks": (1, self.n_points), "compressors": codecs * ("gzip" in self.form)}
            self._fill(zarr.create_array(path, shape=shape, dtype=self.dtype, **layout))
        elif self.form == "time-last":
            with h5py.File(path, "w") as file:
                file["u"] = np.vstack([block for _, block in self.blocks()]).T
        else:
            layout = {
                "gzip": {"chunks": (1, self.n_points), "compression": "gzip", "shuffle": True},
                "tall-chunks": {"chunks": (self.n_snapshots, 128)},
            }.get(self.form, {})
            with h5py.File(path, "w") as file:
                dataset = file.create_dataset("u", shape, self.dtype, **layout)
                self._fill(dataset, self.n_snapshots if self.form == "tall-chunks" else 50)

    def _fill(self, array, size=50):
        for first, block in self.blocks(size):
            array[first : first + len(block)] = block
