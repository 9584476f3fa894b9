"""What to believe of a record and of its spectrum, and what to do about the rest."""

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, energy
from sdmd_cli.core.solve.dmd import exponents_of, solve_history
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.solve.subspace import solve_subspace
from sdmd_cli.core.tones.changes import Change
from sdmd_cli.core.tones.faults import FAR_BETTER
from sdmd_cli.core.tones.lines import Tone
from sdmd_cli.core.tones.model import FEWEST_FOR_PEAKS, Model
from sdmd_cli.core.tones.optimized import LEAST_SHARE, solve_optimized
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.search import strongest_peak
from sdmd_cli.core.tones.survey import Survey
from sdmd_cli.core.tones.varpro import Fit, refined
from sdmd_cli.errors import SdmdError
from sdmd_cli.solving import Method, Overrides, SolveOptions
from sdmd_cli.units import TimeUnit

Kind = Literal[
    "misfit", "overfit", "non_normal", "broadband", "drift", "no_tone", "too_few",
    "changes", "outliers", "jumps", "compression",
]  # fmt: skip

FEWEST_SNAPSHOTS = 10  # with fewer in a row, only an exact fit can be told from noise
# An eigenvalue is off by enough to matter if its mode is wrong by this much within the tone's
# life, or its frequency by this part; and then only beyond these many of the tone's errors.
DRIFT, FREQUENCY, ERRORS = 0.15, 0.005, 4
MISSED = 0.1  # of its frequency: an eigenvalue further from a tone is another's
# Of the strongest tone's amplitude: weaker lines, and weaker broad tones, get no finding.
FAINT_LINE, FAINT_HUMP = 3e-3, 0.1
EXPLAINED = 0.75  # of the variance: a model that explains as much leaves no record of noise
# With fewer periods, red noise looks the same; the wave has to hold so much of the variance.
FEW_PERIODS, ONE_WAVE = (0.75, 6), 0.8
IN_BASIS = 0.5  # of a line's energy; with less, the spectrum has it at under 70% of its amplitude
LEADING_ROWS = 3  # of the table, which are what a reader takes for the answer
TRIAL_ITERATIONS = 3  # of the optimized fit, which starts from the survey's terms
MOST_NAMED = 8


class Finding(NamedTuple):
    kind: Kind
    text: str
    # With these it is gone. For `broadband` they are for the SPOD, and for `compression` for a run.
    cure: SolveOptions | None = None


class Assessment(NamedTuple):
    model: Model  # whose tones are to be believed
    tones: list[Tone]
    findings: list[Finding]


@dataclass(frozen=True)
class Assessor:
    """Judges the solution that `options` give, against what a survey finds in the snapshots."""

    samples: Samples
    options: SolveOptions
    max_rank: int | None
    numbers: Array  # by which the user knows each position in the run
    dt: float
    unit: TimeUnit = field(default_factory=lambda: TimeUnit(None))

    def assess(self, survey: Survey, solution: Solution | None) -> Assessment:
        """Return the record's tones and findings. Without a solution, only the record is judged."""
        model, longest = survey.model, self.samples.longest
        is_checked = model.exact_map or (model.fit.is_exact and model.fit.rank + 3 <= longest)
        is_checked = is_checked or longest >= (
            FEWEST_SNAPSHOTS if model.tones else FEWEST_FOR_PEAKS
        )
        if self.samples.are_short_runs:
            is_checked = _explains_most(model.fit)
        if not is_checked:
            text = (
                f"{longest} snapshots of one run are too few to check the fit, so its eigenvalues "
                "may be those of no real mode."
            )
            return Assessment(model, [], [Finding("too_few", text)])
        findings = self._outliers_and_jumps(survey)
        options = findings[-1].cure if findings and findings[-1].cure else self.options
        if change := survey.change:
            model = change.model or model
            findings.append(self._changes_finding(survey, change, model is change.model, options))
            return Assessment(model, model.tones, findings)
        if solution:
            findings += self._misfit_finding(survey, solution, options) or (
                self._overfit_finding(survey, solution, options)
                + self._non_normal_finding(model, solution)
            )
        findings += self._wandering_findings(model.tones, options) + self._compression_finding(
            model
        )
        if not model.tones:
            findings += self._no_tone_finding(model, solution)
        return Assessment(model, model.tones, findings)

    def _outliers_and_jumps(self, survey: Survey) -> list[Finding]:
        """Report bad frames and skips, with one cure for both: each alone spoils the spectrum."""
        bad = _merge_spans([(int(n), int(n) + 1) for n in self.numbers[survey.outliers]])
        skips = [(int(self.numbers[s[0]]), int(self.numbers[s[-1]]) + 1) for s in survey.skips]
        cure = replace(self.options, drop=(*self.options.drop, *_merge_spans(bad + skips)))
        findings = []
        if bad:
            is_one = len(survey.outliers) == 1
            named = _list_in_words([str(n) for n in self.numbers[survey.outliers]])
            text = f"Snapshot {named} is" if is_one else f"Snapshots {named} are"
            findings.append(Finding("outliers", f"{text} far out of line with the others.", cure))
        if skips:
            named = _list_in_words([str((start + stop) // 2) for start, stop in skips])
            about = "about " if any(stop - start > 1 for start, stop in skips) else ""
            text = f"The record skips just before {about}{_plural('snapshot', skips)} {named}, "
            text += "as at dropped frames or between separate runs."
            findings.append(Finding("jumps", text, cure))
        return findings

    def _changes_finding(
        self, survey: Survey, change: Change, has_own_tones: bool, options: SolveOptions
    ) -> Finding:
        """Report a change, with the window in which the record is stationary."""
        numbers, part = self.numbers[survey.model.fit.samples.history.positions], change.part
        named = _list_in_words([str(n) for n in numbers[change.cuts]])
        first, last = int(numbers[part.start]), int(numbers[part.stop - 1])
        text = (
            f"The record changes near {_plural('snapshot', change.cuts)} {named}, and no one "
            f"spectrum fits all of it. From {first} to {last} it is stationary"
        )
        text += ", and the tones are those." if has_own_tones else "."
        window = (
            first if part.start else options.window[0],
            last + 1 if part.stop < len(numbers) else options.window[1],
        )
        return Finding("changes", text, replace(options, window=window))

    def _misfit_finding(
        self, survey: Survey, solution: Solution, options: SolveOptions
    ) -> list[Finding]:
        """Report what the spectrum has wrong, unless what `options` drop cures that."""
        samples, model, subject = self.samples, survey.model, "The spectrum"
        # At a rank that was asked for, the weakest tones were not.
        is_automatic = options.rank == "auto" and options.energy is None
        count = None if is_automatic else max(solution.rank // (1 + samples.is_real), 1)
        faults = self._faults(model, solution, count)
        if faults and options != self.options:
            samples = model.fit.samples
            if without := self._try_solve(samples, survey, options):
                faults, subject = (
                    self._faults(model, without, count),
                    "Even after that, the spectrum",
                )
        if not faults:
            return []
        text = f"{subject} {', and '.join(faults[:2])}"
        text += f". It is wrong for {len(faults) - 2} more." if len(faults) > 2 else "."
        cure = options.changed(Overrides(method=Method.OPTIMIZED.value, rank="auto"))
        better = self._try_solve(samples, survey, cure) if cure != options else None
        is_cured = better is not None and not self._faults(model, better, None)
        return [Finding("misfit", text, cure if is_cured else None)]

    def _faults(self, model: Model, solution: Solution, count: int | None) -> list[str]:
        """Say what a solution has wrong of the first `count` lines; with None, of the record."""
        size, tones = self.samples.n_in_basis, model.tones
        lines = [t for t in tones if not t.width and t.amplitude > FAINT_LINE * tones[0].amplitude]
        lines = [t for t in lines if energy(t.shape[:size]) > LEAST_SHARE and not t.drifts]
        wrong = self._wrong_lines(lines[:count], solution)
        faults = [fault for _, fault in wrong if fault]
        if missed := [frequency for frequency, fault in wrong if not fault]:
            faults.insert(0, f"misses the {_plural('tone', missed)} at {_list_in_words(missed)}")
        if faults or count or model.tones or not _explains_most(model.fit):
            return faults
        own = model.fit.with_exponents(exponents_of(solution.eigenvalues, self.samples.is_real))
        variance = model.fit.with_exponents(np.zeros(0)).cost
        if own.cost < max(FAR_BETTER**2 * model.fit.cost, FAINT_LINE**4 * variance):
            return []
        return ["has rates that rebuild the record far worse than those of a fit to all of it"]

    def _overfit_finding(
        self, survey: Survey, solution: Solution, options: SolveOptions
    ) -> list[Finding]:
        """Report modes that grow faster than the record does, if a lower rank has none."""

        def count_growing(trial: Solution) -> int:
            rates = np.log(np.maximum(np.abs(trial.eigenvalues), 1e-17))
            fastest = survey.model.fit.exponents.real.max(initial=0)
            return int(np.sum((rates - fastest) * self.samples.duration > 1))

        cure = options.changed(Overrides(rank="auto"))
        if cure == options or not (count := count_growing(solution)):
            return []
        better = self._try_solve(self.samples, survey, cure)
        if better is None or better.rank >= solution.rank or count_growing(better):
            return []
        text = (
            f"Rank {solution.rank} is too high: {count} of its modes fit noise and grow, which "
            f"ruins a forecast. Rank {better.rank} holds what stands out of the noise."
        )
        return [Finding("overfit", text, cure)]

    def _non_normal_finding(self, model: Model, solution: Solution) -> list[Finding]:
        """Report leading modes of an exact map that cancel each other and are no tones."""
        if not (model.exact_map and model.tones):
            return []
        known = np.exp([tone.exponent for tone in model.tones])
        leading = np.flatnonzero(solution.partner >= np.arange(solution.rank))[:LEADING_ROWS]
        is_large = solution.amplitude[leading] ** 2 > energy(self.samples.values) / len(
            self.samples
        )
        is_other = np.abs(solution.eigenvalues[leading, None] - known).min(axis=1) > FREQUENCY
        if not (is_large & is_other).any():
            return []
        tone = max(model.tones, key=lambda tone: tone.exponent.real)
        text = (
            "One linear map explains the record, but its eigenvectors are nearly parallel: the "
            "largest modes cancel each other, and are not the system's. The least stable is at "
            f"{self._frequency_text(tone.exponent.imag)}, with the growth rate "
            f"{tone.exponent.real / self.dt:.3g}{self.unit.per}."
        )
        return [Finding("non_normal", text)]

    def _try_solve(
        self, samples: Samples, survey: Survey, options: SolveOptions
    ) -> Solution | None:
        try:
            if options.method == Method.OPTIMIZED:
                return solve_optimized(samples, survey, self.max_rank, options, TRIAL_ITERATIONS)
            if options.method == Method.SUBSPACE:
                return solve_subspace(samples.in_basis().history, self.max_rank, options)
            return solve_history(samples.in_basis().history, self.max_rank, options)
        except SdmdError:
            return None

    def _wrong_lines(self, lines: list[Tone], solution: Solution) -> list[tuple[str, str]]:
        """List each line that the spectrum lacks: its frequency, and what is wrong in words, which
        is empty if no eigenvalue is near."""
        found, wrong = exponents_of(solution.eigenvalues, self.samples.is_real), []
        for tone in lines:
            growth, angle = tone.exponent.real, tone.exponent.imag
            allowed = max(_exponent_tolerance(tone, self.samples), ERRORS * tone.growth_error)
            shifts = (found.imag - angle + np.pi) % (2 * np.pi) - np.pi
            row = int(np.argmin(np.hypot(shifts, found.real - growth)))
            shift, damping = abs(shifts[row]), growth - found[row].real
            at = self._frequency_text(angle)
            if shift > max(MISSED * abs(angle), allowed):
                wrong.append((at, ""))
            elif abs(damping) > max(allowed, shift):
                true = growth / self.dt if abs(growth) > ERRORS * tone.growth_error else 0
                rates = f"{found[row].real / self.dt:.2g}{self.unit.per}, not {true:.2g}"
                wrong.append((at, f"gives the tone at {at} the growth rate {rates}"))
            elif shift > max(min(allowed, FREQUENCY * abs(angle)), ERRORS * tone.frequency_error):
                wrong.append(
                    (at, f"moves the tone at {at} to {self._frequency_text(found[row].imag)}")
                )
        return wrong

    def _wandering_findings(self, tones: list[Tone], options: SolveOptions) -> list[Finding]:
        """Report the notable tones that no one eigenvalue describes: broad and drifting ones."""
        notable = [tone for tone in tones if tone.amplitude > FAINT_HUMP * tones[0].amplitude]
        findings = []
        broad = [self._frequency_text(t.exponent.imag, 3) for t in notable if t.width]
        if broad and options.method != Method.SUBSPACE:  # whose growth rates are meant as damping
            text = f"The tones at {_list_in_words(broad)} are broad peaks"
            text = text if broad[1:] else f"The tone at {broad[0]} is a broad peak"
            text += ", so DMD's growth rates measure loss of coherence there, not decay."
            findings.append(Finding("broadband", text, options))
        if drifting := [self._frequency_text(t.exponent.imag, 3) for t in notable if t.drifts]:
            text = (
                f"At {_list_in_words(drifting)} the frequency or the damping changes with the "
                "amplitude. The tone has their means, where the spectrum may have several modes."
            )
            findings.append(Finding("drift", text))
        return findings

    def _no_tone_finding(self, model: Model, solution: Solution | None) -> list[Finding]:
        """Report that there is no tone; or too little of one, if a slow wave holds the record."""
        fit, duration = model.fit, self.samples.duration
        angles = np.angle(solution.eigenvalues) if solution else np.zeros(0)
        has_rows = bool((np.abs(angles) * duration > 1).any())
        if model.is_exact:
            return []
        mean = fit.with_exponents(np.zeros(0))
        wave = refined(mean.with_exponents(np.array([strongest_peak(mean)])), 1e-3, 10)
        periods, growth = (
            np.abs(wave.exponents[0].imag) * duration / (2 * np.pi),
            wave.exponents[0].real,
        )
        is_one_wave = wave.cost < (1 - ONE_WAVE) * mean.cost and abs(growth) * duration < 1
        if is_one_wave and FEW_PERIODS[0] < periods < FEW_PERIODS[1]:
            text = (
                f"The record holds about {periods:.1f} periods of a wave at "
                f"{self._frequency_text(wave.exponents[0].imag, 2)}, too few to tell it from slow "
                "noise."
            )
            return [Finding("too_few", text)]
        if _explains_most(fit) and not has_rows:
            return []
        text = "No oscillation stands out of the noise"
        text += ", so the frequencies in the spectrum are not those of tones." if has_rows else "."
        return [Finding("no_tone", text)]

    def _compression_finding(self, model: Model) -> list[Finding]:
        """Report lines that lie largely outside the basis; or, with no sketch, that fill it."""
        fit, size = model.fit, self.samples.n_in_basis
        lines = [tone for tone in model.tones if not tone.width]
        if not (lines and self.max_rank):
            return []
        if fit.samples.values.shape[1] == size:
            tail = np.eye(size)[:, -max(size // 8, 1) :]
            is_full = energy(fit.residual_along(tail)) < energy(fit.samples.values @ tail) / 2
            if (
                not is_full
                or fit.samples.history.lost.mean() < (FAINT_LINE * lines[0].amplitude) ** 2
            ):
                return []
            text = f"The tones fill all {size} POD modes that were kept, so weaker ones were lost."
            return [Finding("compression", text, self.options)]
        lacking = [t for t in lines if energy(t.shape[:size]) < IN_BASIS]
        if not lacking:
            return []
        named = _list_in_words([self._frequency_text(tone.exponent.imag) for tone in lacking])
        text = (
            f"The {size} POD modes that were kept hold only part of the {_plural('tone', lacking)} "
            f"at {named}, so the spectrum lacks that much."
        )
        # At most `size` further POD modes can then be stronger than any of these.
        weakest = min(t.amplitude**2 * energy(t.shape[size:]) for t in lacking) / 2
        outside = fit.residual_along(np.eye(fit.samples.values.shape[1])[:, size:])
        would_fit = weakest * size > energy(outside) / len(outside)
        return [Finding("compression", text, self.options if would_fit else None)]

    def _frequency_text(self, angle: float, digits: int = 4) -> str:
        return self.unit.frequency_text(angle / (2 * np.pi * self.dt), digits)


def _explains_most(fit: Fit) -> bool:
    """Return whether a fit leaves little of the variance, counting what compression dropped."""
    lost = fit.samples.history.lost.sum()
    return bool(fit.cost + lost < (1 - EXPLAINED) * (fit.with_exponents(np.zeros(0)).cost + lost))


def _exponent_tolerance(tone: Tone, samples: Samples) -> float:
    return DRIFT * max(1 / samples.duration, abs(tone.exponent.real) / 3)


def _merge_spans(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1]:
            start, stop = joined[-1][0], max(stop, joined.pop()[1])
        joined.append((start, stop))
    return joined


def _plural(noun: str, items: Sized) -> str:
    return f"{noun}s" if len(items) > 1 else noun


def _list_in_words(words: list[str]) -> str:
    if len(words) > MOST_NAMED:
        words = [*words[:MOST_NAMED], f"{len(words) - MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
