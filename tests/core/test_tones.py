import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from sdmd_cli import SdmdError
from sdmd_cli.core.arrays import precision_of
from sdmd_cli.core.solve.dmd import solve_history
from sdmd_cli.core.stream.history import History
from sdmd_cli.core.tones.findings import Assessor
from sdmd_cli.core.tones.optimized import solve_optimized
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.survey import survey_of
from sdmd_cli.core.tones.varpro import Fit, refined
from sdmd_cli.solving import SolveOptions
from tests.core.test_history import logged
from tests.engines import hard_data
from tests.records import RECORDS, TONES, noise, noisy, oscillations, softening
from tests.reference import distance, waves


def samples_of(data, max_rank=64, follows_previous=None):
    engine = logged(data.astype(np.result_type(data, float)), max_rank, 64, follows_previous)
    engine.factor.precision = precision_of(data.dtype)
    return Samples.of(History.of(engine.log, engine.factor, max_rank))


def assessed(data, max_rank=64):
    samples = samples_of(data, max_rank)
    assessor = Assessor(samples, SolveOptions(), max_rank, np.arange(len(data)), 1.0)
    solution = solve_history(samples.history, max_rank, SolveOptions())
    return assessor.assess(survey_of(samples, max_rank), solution)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", RECORDS)
def test_planted_tones_and_no_others_with_the_right_findings(name, seed):
    make, planted, kinds, place = RECORDS[name]
    _, tones, findings = assessed(make(np.random.default_rng(seed)))
    assert [finding.kind for finding in findings] == kinds
    assert place is None or f" {place}" in findings[0].text
    assert len(tones) == len(planted or [])
    for tone, (frequency, growth) in zip(tones, planted or [], strict=True):
        tolerance = 0.02 if tone.width else 0.005
        assert tone.exponent.imag == pytest.approx(2 * np.pi * frequency, rel=tolerance)
        assert tone.exponent.real == pytest.approx(growth, abs=max(5 * tone.growth_error, 1e-9))
        assert tone.growth_error < 2e-3
        assert bool(tone.width) == (name == "wandering")


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("name", ["standing", "wandering", "dropped frames"])
def test_scale_changes_no_tone(name, scale):
    data = RECORDS[name][0](np.random.default_rng(0))
    plain, scaled = assessed(data), assessed(data * scale)
    assert [f.kind for f in scaled.findings] == [f.kind for f in plain.findings]
    assert distance(*([t.exponent for t in each.tones] for each in (plain, scaled))) < 1e-5


@pytest.mark.parametrize("memory", [0, 0.9])
def test_errors_are_near_the_cramer_rao_bound_and_cover_the_truth(memory):
    count, n_points, frequency, errors, scores = 400, 12, 0.093, [], []
    for seed in range(60):
        data = waves(n_points, count, amplitudes=[1, 0.6, 0.3])
        data += 0.5 * noise(np.random.default_rng(seed), data.shape, memory)
        *_, weakest = survey_of(samples_of(data), 64).model.tones
        errors.append(weakest.exponent - 2j * np.pi * frequency)
        scores += [
            errors[-1].real / weakest.growth_error,
            errors[-1].imag / weakest.frequency_error,
        ]
    density = 0.25 * (1 - memory**2) / abs(1 - memory * np.exp(2j * np.pi * frequency)) ** 2
    bound = np.sqrt(2 * 24 * density / (count**3 * n_points * 0.3**2))
    assert 0.7 < np.sqrt(np.mean(np.abs(errors) ** 2)) / bound < 1.3
    assert 0.88 <= np.mean(np.abs(scores) < 2) <= 0.99


def test_noise_seldom_has_a_tone():
    with_tones = 0
    for seed in range(90):
        shape = [(50, 200), (120, 1), (300, 8)][seed % 3]
        data = noise(np.random.default_rng(seed), shape, [0, 0.9, 0][seed // 30])
        data = data.cumsum(axis=0) if seed >= 60 else data
        with_tones += bool(survey_of(samples_of(data), 64).model.tones)
    assert with_tones <= 1


@pytest.mark.parametrize("is_complex", [False, True])
def test_fit_reaches_the_minimum_that_a_general_solver_finds(is_complex):
    data = noisy(np.random.default_rng(0), 70, 4, 0.3, [(0.11, -0.01), (0.23, 0.01)]) - 1
    data = scipy.signal.hilbert(data, axis=0) if is_complex else data
    start = 2j * np.pi * np.array([0.112, 0.228])

    def residual(parameters):
        columns = np.exp(np.outer(np.arange(70), parameters.view(complex)))
        columns = columns if is_complex else np.hstack([columns, columns.conj()])
        return (data - columns @ np.linalg.lstsq(columns, data + 0j)[0]).view(float).ravel()

    best = scipy.optimize.least_squares(residual, start.view(float), xtol=1e-14, ftol=1e-14)
    fit = refined(Fit(samples_of(data), start, has_constant=False))
    assert distance(fit.exponents, best.x.view(complex)) < 1e-7
    assert fit.cost == pytest.approx(2 * best.cost, rel=1e-10)


def test_each_trajectory_has_its_own_amplitudes():
    runs = [
        oscillations(np.random.default_rng(0), np.arange(at, at + 60), 3) for at in (0, 207, 55)
    ]
    data = np.vstack([scale * each for scale, each in zip([1, 0.2, -3], runs, strict=True)])
    samples = samples_of(data, follows_previous=np.arange(180) % 60 > 0)
    solution = solve_optimized(samples, survey_of(samples, 64), 64, SolveOptions(method="opt"))
    planted = np.exp(2j * np.pi * np.outer([1, -1], [f for f, _ in TONES])).ravel()
    assert distance(solution.eigenvalues, planted) < 1e-9


def test_more_tones_than_directions_are_a_compression_finding():
    frequencies = tuple(0.021 * j for j in range(1, 13))
    data = waves(200, 600, frequencies, amplitudes=[0.9**j for j in range(12)], noise=0.01)
    assert "compression" in [finding.kind for finding in assessed(data, max_rank=12).findings]
    assert not assessed(data).findings


@given(hard_data(), st.integers(0, 2**32), st.sampled_from(["auto", "all", 1, 4]), st.booleans())
def test_any_record_gets_finite_answers_or_a_clean_error(data, seed, rank, center):
    if len(data) < 2 or not data.any():
        data = np.ones((2, 1))
    follows_previous = np.random.default_rng(seed).random(len(data)) < 0.97
    samples, options = (
        samples_of(data, 8, follows_previous),
        SolveOptions(rank, method="opt", center=center),
    )
    with np.errstate(all="ignore"):
        survey = survey_of(samples, 8)
        try:
            solution = solve_optimized(samples, survey, 8, options)
        except SdmdError:
            solution = None
        _, tones, _ = Assessor(samples, options, 8, np.arange(len(data)), 1.0).assess(
            survey, solution
        )
    assert all(np.isfinite(value).all() for tone in tones for value in tone)
    if solution:
        assert np.isfinite([solution.eigenvalues, solution.initial, solution.dominance]).all()
        assert rank in ("auto", "all", solution.rank)


def test_a_ring_down_whose_frequency_drifts_is_one_line():
    _, (tone,), findings = assessed(softening(np.random.default_rng(0)))
    assert [finding.kind for finding in findings] == ["drift"] and not tone.width
    assert tone.exponent.real == pytest.approx(-0.003, rel=0.1)
    assert 0.049 < tone.exponent.imag / (2 * np.pi) < 0.05
