"""Records on which a plain DMD misleads, each with its true tones, in cycles and per step."""

import numpy as np
import scipy.signal

TONES = [(0.052, 0), (0.1187, 0)]


def noise(rng, shape, memory=0.0):
    """Of unit variance, and red if it has a memory."""
    white = rng.standard_normal((shape[0] + 200, *shape[1:]))
    return scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)[200:]


def oscillations(rng, steps, n_points, tones=TONES, standing=False):
    """Each on a random shape, and half as strong as the one before."""
    total = np.zeros((len(steps), n_points))
    for number, (frequency, growth) in enumerate(tones):
        shape = np.exp(2j * np.pi * rng.random(n_points))
        wave = np.exp((growth + 2j * np.pi * frequency) * steps + 1j * number)
        total += 0.5**number * np.outer(wave, shape.real if standing else shape).real
    return total


def noisy(rng, count, n_points, level, tones=TONES, memory=0.0, **options):
    clean = 1 + oscillations(rng, np.arange(count), n_points, tones, **options)
    return clean + level * noise(rng, clean.shape, memory)


def with_frequency(rng, frequencies, n_points, level):
    wave = np.outer(np.exp(2j * np.pi * np.cumsum(frequencies)), np.exp(1j * np.arange(n_points)))
    return wave.real + level * noise(rng, wave.shape)


def wandering(rng, count=3000, n_points=30):
    frequencies = 0.15 + 0.02 * rng.standard_normal(count)
    return with_frequency(rng, frequencies, n_points, 0) + noise(rng, (count, n_points), 0.8)


def edited(data, rows, values):
    data[rows] = values(data[rows])
    return data


def driven(rng, eigenvalue, count, n_points):
    """A damped mode on a random shape that noise keeps ringing, of unit variance."""
    pushes = rng.standard_normal((count + 1000, 2)) @ [1, 1j]
    state = scipy.signal.lfilter([1], [1, -eigenvalue], pushes)[1000:]
    values = np.outer(state, np.exp(2j * np.pi * rng.random(n_points))).real
    return values / values.std()


def probe(rng, count, tones, level, sizes=None):
    steps, sizes = np.arange(count)[:, None], sizes or 0.8 ** np.arange(len(tones))
    waves = [np.exp(g * steps) * np.cos(2 * np.pi * f * steps + 6 * f) for f, g in tones]
    return np.tensordot(sizes, waves, 1) + level * noise(rng, steps.shape)


def softening(rng):
    size = np.exp(-0.003 * np.arange(2000))[:, None]
    phase = 2 * np.pi * np.cumsum(0.05 - 0.001 * size**2, axis=0)
    return size * np.cos(phase) + 1e-3 * noise(rng, size.shape)


def storm(rng):
    loudness = 0.02 + 0.3 * np.exp(-(((np.arange(2500)[:, None] - 900) / 40) ** 2))
    return probe(rng, 2500, TIDES, 0) + loudness * noise(rng, loudness.shape)


PULSES = [(j / 29, 0) for j in range(1, 15)]
TIDES = [(0.08, 0), (0.0808, 0), (0.0795, 0)]
STRUCK = [(0.06, -0.005), (0.0645, -0.007), (0.09, -0.009), (0.096, -0.012)]
RINGING = [(0.09, -0.01), (0.21, -0.021)]
UNSTABLE = [(0.01, 4e-4)]
CLOSE = [(0.1, 0), (0.104, 0)]
# name: (maker, its tones or None, the kinds of its findings, a place that they have to name)
RECORDS = {
    "clean": (lambda r: noisy(r, 50, 40, 0), TONES, [], None),
    "faint noise": (lambda r: noisy(r, 300, 900, 0.01), TONES, [], None),
    "ringing": (lambda r: noisy(r, 90, 300, 1e-3, RINGING), RINGING, [], None),
    "on a large mean": (lambda r: (noisy(r, 200, 90, 0) + 1e5).astype("f4"), TONES, [], None),
    "decay alone": (lambda r: noisy(r, 60, 30, 0, [(0, -0.05), (0, -0.2)]), [], [], None),
    "standing": (lambda r: noisy(r, 150, 40, 0.2, standing=True), TONES, ["misfit"], None),
    "one probe": (lambda r: noisy(r, 900, 1, 0.1), TONES, ["misfit"], None),
    "close tones": (lambda r: noisy(r, 500, 1, 0.02, CLOSE), CLOSE, ["misfit"], None),
    "unstable": (lambda r: noisy(r, 1500, 30, 0.2, UNSTABLE), UNSTABLE, ["misfit"], None),
    "in red noise": (lambda r: noisy(r, 800, 20, 2, memory=0.9), TONES, ["misfit"], None),
    "wandering": (wandering, [(0.15, 0)], ["broadband"], None),
    "white noise": (lambda r: noise(r, (200, 300)), [], ["no_tone"], None),
    "random walk": (lambda r: noise(r, (80, 500)).cumsum(axis=0), [], ["no_tone"], None),
    "black frames": (
        lambda r: edited(noisy(r, 200, 200, 0.01), [0, 120, 121], lambda x: 0),
        TONES,
        ["outliers"],
        "0, 120 and 121",
    ),
    "dropped frames": (
        lambda r: np.delete(noisy(r, 300, 200, 0.01), [100, 201, 202], axis=0),
        TONES,
        ["jumps"],
        "100 and 200",
    ),
    "one lost frame": (
        lambda r: np.delete(noisy(r, 250, 400, 0.02), 58, axis=0),
        TONES,
        ["jumps"],
        "58",
    ),
    "slightly new frequency": (
        lambda r: with_frequency(r, np.repeat([0.109, 0.111], 150), 50, 0),
        [(0.111, 0)],
        ["changes"],
        None,
    ),
    "louder": (
        lambda r: edited(noisy(r, 400, 200, 0.01) - 1, slice(150, None), lambda x: 2 * x),
        TONES,
        ["changes"],
        "150",
    ),
    "new frequency": (
        lambda r: with_frequency(r, np.repeat([0.05, 0.08], 250), 50, 0.02),
        [(0.08, 0)],
        ["changes"],
        None,
    ),
    "pulses": (
        lambda r: 0.6 ** (np.arange(1200)[:, None] % 29) + 0.01 * noise(r, (1200, 1)),
        PULSES,
        ["misfit"],
        None,
    ),
    "lines a bin apart, and a storm": (storm, TIDES, ["misfit"], None),
    "struck": (lambda r: probe(r, 6000, STRUCK, 1e-3), STRUCK, ["misfit"], None),
    "struck late": (
        lambda r: np.vstack([1e-3 * noise(r, (700, 1)), probe(r, 1500, STRUCK[:1], 1e-3)]),
        STRUCK[:1],
        ["changes"],
        "70",
    ),
    "line under the leakage of red noise": (
        lambda r: probe(r, 3000, [(0.3, 0)], 0) + noise(r, (3000, 1), 0.99).cumsum(axis=0) * 8,
        [(0.3, 0)],
        ["misfit"],
        None,
    ),
    "new level": (
        lambda r: edited(noisy(r, 400, 50, 0.05), slice(130, None), lambda x: x + 2),
        TONES,
        ["changes"],
        "130",
    ),
    "one period": (lambda r: noisy(r, 100, 20, 0.2, [(0.011, 0)]), None, ["too_few"], None),
    "six snapshots": (lambda r: noisy(r, 6, 50, 0.01), None, ["too_few"], None),
}


def convected(rng, count, n_points):
    """Eddies of all sizes that travel and forget, so that each frequency has shapes of its own."""
    numbers = np.fft.fftfreq(n_points, 1 / n_points)
    memory = np.exp(-((1 + np.abs(numbers)) ** (2 / 3)) / 40)
    state, rows = 0, []
    for _ in range(count + 100):
        push = rng.standard_normal((n_points, 2)) @ [1, 1j]
        state = memory * np.exp(-0.01j * numbers) * state + np.sqrt(1 - memory**2) * push
        rows.append(np.fft.ifft(state * (numbers**2 + 9) ** (-5 / 12)).real)
    return np.array(rows[100:]) / np.std(rows[100:])
