"""Planted data and dense batch DMD, written from the definitions and without the package."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.signal


def waves(n_points=300, n_snapshots=200, frequencies=(0.031, 0.062, 0.093), **options):
    """A mean and travelling waves, (snapshots, points), with frequencies in cycles a step."""
    amplitudes = options.get("amplitudes") or [0.6**j for j in range(len(frequencies))]
    x = np.linspace(0, 1, n_points, endpoint=False)
    t = np.arange(n_snapshots)[:, None]
    data = np.tile(options.get("mean", 1.0) * (1 + 0.3 * x), (n_snapshots, 1))
    for j, (frequency, amplitude) in enumerate(zip(frequencies, amplitudes, strict=True), 1):
        data += amplitude * np.cos(2 * np.pi * (j * x - frequency * t) + j)
    rng = np.random.default_rng(options.get("seed", 0))
    return data + options.get("noise", 0.0) * rng.standard_normal(data.shape)


def planted(frequencies, mean=True):
    tones = np.exp(2j * np.pi * np.asarray(frequencies))
    return np.concatenate([[1.0] * mean, tones, tones.conj()])


def distance(found, expected):
    """The largest distance from a value of either set to the nearest of the other."""
    table = np.abs(np.asarray(found)[:, None] - np.asarray(expected)[None, :])
    return max(table.min(axis=0).max(), table.min(axis=1).max())


def nearest(found, expected):
    """For each expected value, the index of the nearest found one."""
    return np.abs(np.asarray(found)[:, None] - np.asarray(expected)[None, :]).argmin(axis=0)


def pairs_of(*trajectories, delays=0):
    """X and Y, a column per pair, with no pair across two trajectories."""
    xs, ys = [], []
    for data in trajectories:
        flat = np.asarray(data).reshape(len(data), -1)
        flat = flat.astype(np.result_type(flat, np.float64))
        stacked = np.hstack([flat[j : len(flat) - delays + j] for j in range(delays + 1)])
        xs.append(stacked[:-1])
        ys.append(stacked[1:])
    return np.vstack(xs).T, np.vstack(ys).T


def dense_dmd(x, y, rank, method="ls", center=False, half_life=None):
    count = x.shape[1]
    weights = 0.5 ** (np.arange(count)[::-1] / half_life) if half_life else np.ones(count)
    if center:
        x = x - np.average(x, axis=1, weights=weights)[:, None]
        y = y - np.average(y, axis=1, weights=weights)[:, None]
    x, y = x * np.sqrt(weights), y * np.sqrt(weights)
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    pod = left[:, :rank]
    x_small, y_small = pod.conj().T @ x, pod.conj().T @ y
    operator = y_small @ np.linalg.pinv(x_small)
    if method == "tls":
        rows = np.linalg.svd(np.vstack([x_small, y_small]), full_matrices=False)[2][:rank]
        operator = (y_small @ rows.conj().T) @ np.linalg.inv(x_small @ rows.conj().T)
    if method == "fb":
        # The principal root: right for tones below half the Nyquist frequency.
        operator = scipy.linalg.sqrtm(operator @ np.linalg.inv(x_small @ np.linalg.pinv(y_small)))
    eigenvalues, vectors = np.linalg.eig(operator)
    c_x, c_y = np.linalg.solve(vectors, x_small), np.linalg.solve(vectors, y_small)
    return SimpleNamespace(
        eigenvalues=eigenvalues,
        modes=(pod @ vectors).T,
        c_x=c_x,
        c_y=c_y,
        singular_values=values,
        captured_energy=np.sum(values[:rank] ** 2) / np.sum(values**2),
    )


def batch_eigenvalues(data, rank, delays=0, **options):
    return dense_dmd(*pairs_of(data, delays=delays), rank, **options).eigenvalues


def coupled_masses(n_snapshots=600, dt=0.1):
    """The positions of three masses on springs, and their angular frequencies."""
    squares, shapes = np.linalg.eigh(np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]]))
    times = dt * np.arange(n_snapshots)[:, None]
    return (np.cos(np.sqrt(squares) * times) * shapes[0]) @ shapes.T, np.sqrt(squares)


def dense_exact_modes(x, y, rank):
    """Tu's exact modes at norm 1, as rows, and their eigenvalues."""
    left, values, right = np.linalg.svd(x, full_matrices=False)
    lifted = y @ right[:rank].conj().T / values[:rank]
    eigenvalues, vectors = np.linalg.eig(left[:, :rank].conj().T @ lifted)
    modes = (lifted @ vectors).T
    return eigenvalues, modes / np.linalg.norm(modes, axis=1)[:, None]


def dense_amplitudes(snapshots, steps, eigenvalues, modes):
    """The b that minimises ‖snapshots − Σ b mode λ^step‖, as one tall least-squares problem."""
    columns = [
        np.outer(value**steps, mode).ravel() for value, mode in zip(eigenvalues, modes, strict=True)
    ]
    return np.linalg.lstsq(np.transpose(columns), snapshots.ravel())[0]


def driven_oscillator(count=300, dt=0.05, seed=0):
    """States (count, 2) of frequency 1 and growth −0.5, two random inputs, and A and B."""
    rng = np.random.default_rng(seed)
    a = scipy.linalg.expm(dt * np.array([[-0.5, 2 * np.pi], [-2 * np.pi, -0.5]]))
    b, inputs = rng.standard_normal((2, 2)), rng.standard_normal((count, 2))
    states = [np.array([1.0, -2.0])]
    for each in inputs[:-1]:
        states.append(a @ states[-1] + b @ each)
    return np.array(states), inputs, a, b


def dense_spod(data, segment, taper="hann", overlap=0.5):
    """Rising frequencies, and at each all energies and modes, from SciPy's short-time FFT."""
    is_real, window = np.isrealobj(data), scipy.signal.get_window(taper, segment)
    frequencies, _, transforms = scipy.signal.spectrogram(
        (data - data.mean(axis=0)).T,
        window=window,
        noverlap=int(overlap * segment),
        detrend=False,
        return_onesided=is_real,
        mode="complex",
    )
    order = np.argsort(frequencies)
    _, values, shapes = np.linalg.svd(transforms.transpose(1, 2, 0)[order], full_matrices=False)
    sides = 1 + is_real * (frequencies[order] % 0.5 > 0)
    return frequencies[order], values**2 * sides[:, None] / transforms.shape[-1], shapes
