"""The other ways to get the answer, each a process: rivals.py NAME ARCHIVE. Prints JSON."""

import json
import sys
import time
import warnings
from pathlib import Path

import h5py
import numpy as np

RANK, MAX_RANK = 25, 50


def load(path):
    with h5py.File(path) as file:
        return file["u"][()]


def pydmd(path, name="DMD", **options):
    import pydmd

    warnings.simplefilter("ignore")
    dmd = getattr(pydmd, name)(svd_rank=RANK, **options).fit(load(path).T)
    assert dmd.modes.shape[1] == RANK
    return dmd.eigs


def rdmd(path):
    return pydmd(path, "RDMD", seed=0)


def modred(path):
    import modred

    result = modred.compute_DMD_arrays_snaps_method(load(path).T, max_num_eigvals=RANK)
    return result.eigvals


def snapshots(path):
    """The method of snapshots, in memory; the modes are formed but not written."""
    data = load(path)
    gram = data @ data.T
    squares, vectors = np.linalg.eigh(gram[:-1, :-1])
    to_pod = vectors[:, -RANK:] / np.sqrt(squares[-RANK:])
    eigenvalues, mixing = np.linalg.eig(to_pod.T @ gram[:-1, 1:] @ to_pod)
    assert (mixing.T @ (to_pod.T @ data[:-1])).shape == (RANK, data.shape[1])
    return eigenvalues


def pair_by_pair(path):
    """The paper's five steps as printed, with eq. (3)'s factor Q_XᵀQ_Y in the last."""
    with h5py.File(path) as file:
        data = file["u"]
        bases = [np.zeros((0, data.shape[1]))] * 2
        grams, cross = [np.zeros((0, 0))] * 2, np.zeros((0, 0))
        pair = [None, data[0]]
        for step in range(1, len(data)):
            pair = [pair[1], data[step]]
            for side, snapshot in enumerate(pair):
                residual = snapshot - bases[side] @ snapshot @ bases[side]
                if (norm := np.linalg.norm(residual)) > 1e-10 * np.linalg.norm(snapshot):
                    bases[side] = np.vstack([bases[side], residual / norm])
                    grams[side] = np.pad(grams[side], (0, 1))
                    cross = np.pad(cross, [(0, side), (0, 1 - side)])
                if len(bases[side]) > MAX_RANK:
                    leading = np.linalg.eigh(grams[side])[1][:, -MAX_RANK:]
                    bases[side] = leading.T @ bases[side]
                    grams[side] = leading.T @ grams[side] @ leading
                    cross = leading.T @ cross if side else cross @ leading
            x, y = bases[0] @ pair[0], bases[1] @ pair[1]
            grams = [grams[0] + np.outer(x, x), grams[1] + np.outer(y, y)]
            cross += np.outer(y, x)
    return np.linalg.eigvals(bases[0] @ bases[1].T @ cross @ np.linalg.pinv(grams[0]))


def bopdmd(path):
    """The optimized fit without bagging, at the rank of the planted terms."""
    from pydmd import BOPDMD

    warnings.simplefilter("ignore")
    data = load(path).T
    return np.exp(BOPDMD(svd_rank=11).fit(data, np.arange(data.shape[1])).eigs)


def dask_svd(path):
    """Out of core: a randomized SVD of X with one power step, and a further pass for Y."""
    import dask
    import dask.array

    with h5py.File(path) as file:
        data = dask.array.from_array(file["u"], chunks=(-1, 10_000)).T
        left, values, right = dask.array.linalg.svd_compressed(
            data[:, :-1], RANK, n_power_iter=1, seed=0, compute=True
        )
        _, values, right, projected = dask.compute(left, values, right, left.T @ data[:, 1:])
    return np.linalg.eigvals(projected @ right.T / values)


def plain_read(path):
    """Seconds to read the file's bytes once, into a buffer the size of a block."""
    buffer = np.ones(80_000_000, np.uint8)
    started = time.perf_counter()
    with Path(path).open("rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - started


def h5py_read(path):
    """Seconds for h5py to read the dataset, block by block."""
    with h5py.File(path) as file:
        dataset = file["u"]
        buffer = np.ones((50, dataset.shape[1]))
        started = time.perf_counter()
        for first in range(0, len(dataset), len(buffer)):
            dataset.read_direct(buffer, np.s_[first : first + len(buffer)])
    return time.perf_counter() - started


def matmul_rate(_):
    """Flops a second of a large product on all cores; the best of five."""
    a, b, product = np.random.default_rng(0).random((3, 2500, 2500))
    seconds = []
    for _ in range(5):
        started = time.perf_counter()
        np.matmul(a, b, out=product)
        seconds.append(time.perf_counter() - started)
    return 2 * len(a) ** 3 / min(seconds)


if __name__ == "__main__":
    answer = globals()[sys.argv[1]](sys.argv[2])
    print(json.dumps(answer if np.isscalar(answer) else [[v.real, v.imag] for v in answer]))
