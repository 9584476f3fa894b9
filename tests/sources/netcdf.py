"""A travelling wave, and small NetCDF-4 files of it."""

import h5py
import numpy as np

from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import ReadOptions
from tests.sources.layouts import scale

# A tenth of a cycle a step.
WAVE = np.cos(np.arange(35.0).reshape(5, 7) ** 1.5 - 0.2 * np.pi * np.arange(24)[:, None, None])


def cf(path, times, units, values=None, name="u", **attrs):
    with h5py.File(path, "w") as file:
        file[name] = WAVE[: len(times)] if values is None else values
        file[name].dims[0].attach_scale(scale(file, "time", times, units=units, **attrs))
    return path


def opened(*inputs, **options):
    return open_source(ReadOptions(inputs, **options))


def values_of(source):
    contents = source.contents
    out = np.empty((contents.n_snapshots, contents.n_points), contents.dtype)
    source.prepare(1, 0)
    source.read(range(len(out)), range(contents.n_points), out)
    return out.reshape(-1, *contents.fields[0].shape)
