"""How often the tones are right, on synthetic records, through the installed command."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np

from benchmarks.harness import print_table, target
from tests.cli import sdmd, table
from tests.records import noise
from tests.reference import waves

SHAPE, AMPLITUDES, WEAKEST = (600, 400), [1, 0.3, 0.1], 0.093
NOISE_SHAPES = [(40, 500), (100, 1), (150, 3), (300, 40), (400, 600), (2000, 1), (1000, 100)]


def _asked(folder, name, data, *methods):
    """The tones, and the spectrum by each method."""
    path, result = folder / f"{name}.npy", folder / f"{name}.sdmd"
    np.save(path, data)
    sdmd("run", path, "-o", result, "-q", "--overwrite")
    path.unlink()
    spectra = [table(sdmd("spectrum", result, *each).stdout) for each in methods]
    return json.loads(sdmd("tones", result, "--format", "json").stdout)["tones"], spectra


def _in_parallel(function, items):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, items))


def accuracy(bench):
    """The weakest of three harmonics in noise, and noise alone"""
    methods = ["--rank", 7], ["--rank", 7, "--method", "tls"], ["--method", "opt"]
    rows = []
    for name, memory in ("White", 0), ("Red", 0.9):

        def errors(seed, memory=memory):
            data = waves(*SHAPE[::-1], amplitudes=AMPLITUDES)
            data += 0.5 * noise(np.random.default_rng(seed), SHAPE, memory)
            tones, spectra = _asked(bench.folder, seed, data, *methods)
            misses = [s["growth_rate"] + 2j * np.pi * (s["frequency"] - WEAKEST) for s in spectra]
            tone = min(tones, key=lambda each: abs(each["frequency"] - WEAKEST))
            covered = [
                abs(tone["frequency"] - WEAKEST) < 2 * tone["frequency_error"],
                abs(tone["growth_rate"]) < 2 * tone["growth_rate_error"],
            ]
            return [*(np.abs(each).min() ** 2 for each in misses), *covered]

        *squares, in_frequency, in_growth = np.mean(_in_parallel(errors, range(100)), axis=0)
        density = 0.25 * (1 - memory**2) / abs(1 - memory * np.exp(2j * np.pi * WEAKEST)) ** 2
        bound = 48 * density / (SHAPE[0] ** 3 * SHAPE[1] * AMPLITUDES[-1] ** 2)
        ratios = np.sqrt(np.array(squares) / bound)
        rows.append(
            [name, *(f"{r:,.2f}" for r in ratios), f"{in_frequency:.0%}", f"{in_growth:.0%}"]
        )
        target(f"{name} noise, opt over the Cramér-Rao bound", ratios[-1], at_most=1.5)
    print_table(["Noise", "ls", "tls", "opt", "Frequency covered", "Growth covered"], rows)

    def has_tone(case):
        seed, (kind, shape, _) = case
        data = noise(np.random.default_rng(seed), shape, 0.9 * (kind == "red"))
        return bool(_asked(bench.folder, seed, data.cumsum(axis=0) if kind == "walk" else data)[0])

    cases = list(enumerate(product(["white", "red", "walk"], NOISE_SHAPES, range(10))))
    count = sum(_in_parallel(has_tone, cases))
    target(
        f"percent of {len(cases)} records of noise with a tone", 100 * count / len(cases), at_most=2
    )
