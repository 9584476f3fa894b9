"""What to believe of a record and of its spectrum, and what to do about the rest."""

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, energy
from sdmd_cli.core.solve.dmd import solve_history
from sdmd_cli.core.solve.solution import Solution
from sdmd_cli.core.tones.clusters import oscillating
from sdmd_cli.core.tones.estimates import Tone, as_lines, lines_of
from sdmd_cli.core.tones.optimized import solve_optimized
from sdmd_cli.core.tones.periodogram import Periodogram
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.survey import Survey, exponents_of, survey_of
from sdmd_cli.core.tones.varpro import refined
from sdmd_cli.errors import SdmdError
from sdmd_cli.solving import Method, Overrides, SolveOptions
from sdmd_cli.units import TimeUnit

Kind = Literal[
    "misfit", "broadband", "no_tone", "changes", "outliers", "jumps", "too_few", "compression"
]

# With fewer snapshots in a row, only an exact fit, or only a clear tone, can be told from noise.
FEWEST_SNAPSHOTS, FEW_SNAPSHOTS = 10, 24
# An eigenvalue is off by enough to matter if its mode is wrong by this much within the tone's
# life, or its frequency by this part; and then only beyond these many of the tone's errors.
DRIFT, FREQUENCY, ERRORS = 0.15, 0.005, 4
# Of the strongest tone's amplitude: weaker lines, and weaker broad tones, get no finding.
FAINT_LINE, FAINT_HUMP = 3e-3, 0.1
MOST_NAMED = 8


class Finding(NamedTuple):
    kind: Kind
    text: str
    cure: SolveOptions | None = None  # with which it is gone; for `broadband`, those for the SPOD


class Assessment(NamedTuple):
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
        fit, longest = survey.fit, self.samples.longest
        is_checked = fit.is_exact and fit.rank + 3 <= longest
        is_checked |= longest >= (FEWEST_SNAPSHOTS if survey.tones else FEW_SNAPSHOTS)
        if self.samples.are_short_runs:
            is_checked = fit.cost < fit.with_exponents(np.zeros(0)).cost / 4
        if not is_checked:
            text = (
                f"{longest} snapshots of one run are too few to check the fit, so its eigenvalues "
                "may be those of no real mode."
            )
            return Assessment([], [Finding("too_few", text)])
        findings = self._outliers_and_jumps(survey)
        options = findings[-1].cure if findings and findings[-1].cure else self.options
        if survey.changes:
            tones, finding = self._changes_finding(survey, options)
            return Assessment(tones, [*findings, finding])
        tones = survey.tones
        findings += self._misfit_finding(survey, solution, options) if solution else []
        findings += self._broadband_finding(tones, options) + self._compression_finding(survey)
        if not tones:
            findings += self._no_tone_finding(survey, solution)
        return Assessment(tones, findings)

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

    def _changes_finding(self, survey: Survey, options: SolveOptions) -> tuple[list[Tone], Finding]:
        """Report a change, with the tones of a window that is narrowed until they are steady."""
        samples = survey.fit.samples
        positions, count = samples.history.positions, len(samples)
        cuts = np.searchsorted(positions, survey.changes).tolist()
        # After a start-up it is the later part that is wanted.
        start, stop = max(
            pairwise([0, *cuts, count]), key=lambda s: (s[1] - s[0]) * (1 + 2 * (s[1] == count))
        )
        named = _list_in_words([str(n) for n in self.numbers[survey.changes]])
        text = f"The record changes near {_plural('snapshot', cuts)} {named}, "
        text += "and no one spectrum fits all of it."
        best = None
        for margin in (count // part for part in (64, 20, 10, 5)):
            rows = slice(start + margin if start else 0, stop - margin if stop < count else stop)
            if rows.stop - rows.start < max(FEW_SNAPSHOTS, (stop - start) // 3):
                break
            part = survey_of(samples[rows], self.max_rank)
            if not (part.changes or part.skips or part.outliers):
                # What is left of a change takes further terms to fit.
                spare = int(oscillating(part.fit).sum()) - len(part.clusters)
                spare += sum(abs(t.exponent.real) * len(part.fit.samples) > 10 for t in part.tones)
                if best is None or spare < best[0]:
                    best = spare, rows, part
                if not spare:
                    break
        if best is None:
            return [], Finding("changes", f"{text} No part was found that is steady.")
        _, rows, part = best
        first, last = (int(self.numbers[positions[row]]) for row in (rows.start, rows.stop - 1))
        window = (
            first if rows.start else options.window[0],
            last + 1 if rows.stop < count else options.window[1],
        )
        text += f" From {first} to {last} it is steady"
        text += ", and the tones are those." if part.tones else "."
        return part.tones, Finding("changes", text, replace(options, window=window))

    def _misfit_finding(
        self, survey: Survey, solution: Solution, options: SolveOptions
    ) -> list[Finding]:
        """Report lines that the spectrum has wrong, unless what `options` drop cures that."""
        samples = self.samples
        tones = survey.tones
        lines = [t for t in tones if not t.width and t.amplitude > FAINT_LINE * tones[0].amplitude]
        # At a rank that was asked for, the weakest tones were not.
        is_automatic = options.rank == "auto" and options.energy is None
        wanted = lines if is_automatic else lines[: max(solution.rank // (1 + samples.is_real), 1)]
        wrong = self._wrong_lines(wanted, solution)
        subject = "The spectrum"
        if wrong and options != self.options:
            samples = survey.fit.samples
            if without := self._try_solve(samples, survey, options):
                wrong, subject = self._wrong_lines(wanted, without), "Even after that, the spectrum"
        if not wrong:
            return []
        missed = [frequency for frequency, fault in wrong if not fault]
        faults = []
        if missed:
            faults.append(f"misses the {_plural('tone', missed)} at {_list_in_words(missed)}")
        faults += [fault for _, fault in wrong if fault]
        text = f"{subject} {', and '.join(faults[:2])}"
        text += f". It is wrong for {len(faults) - 2} more." if len(faults) > 2 else "."
        cure = options.changed(Overrides(method=Method.OPTIMIZED.value, rank="auto"))
        better = self._try_solve(samples, survey, cure) if cure != options else None
        is_cured = better is not None and not self._wrong_lines(lines, better)
        return [Finding("misfit", text, cure if is_cured else None)]

    def _try_solve(
        self, samples: Samples, survey: Survey, options: SolveOptions
    ) -> Solution | None:
        try:
            if options.method == Method.OPTIMIZED:
                return solve_optimized(samples, survey, self.max_rank, options)
            return solve_history(samples.history, self.max_rank, options)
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
            if shift > max(0.1 * abs(angle), allowed):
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

    def _broadband_finding(self, tones: list[Tone], options: SolveOptions) -> list[Finding]:
        broad = [t for t in tones if t.width and t.amplitude > FAINT_HUMP * tones[0].amplitude]
        if not broad:
            return []
        named = _list_in_words([self._frequency_text(tone.exponent.imag, 3) for tone in broad])
        text = f"The tones at {named} are broad peaks"
        if len(broad) == 1:
            text = f"The tone at {named} is a broad peak"
        text += ", so DMD's growth rates measure loss of coherence there, not decay."
        return [Finding("broadband", text, options)]

    def _no_tone_finding(self, survey: Survey, solution: Solution | None) -> list[Finding]:
        fit = survey.fit
        lost = fit.samples.history.lost.sum()
        is_noise = fit.cost + lost > (fit.with_exponents(np.zeros(0)).cost + lost) / 4
        angles = np.angle(solution.eigenvalues) if solution else np.zeros(0)
        has_rows = bool((np.abs(angles) * fit.samples.duration > 1).any())
        if fit.is_exact or not (is_noise or has_rows):
            return []
        text = "No oscillation stands out of the noise"
        text += ", so the frequencies in the spectrum are not those of tones." if has_rows else "."
        return [Finding("no_tone", text)]

    def _compression_finding(self, survey: Survey) -> list[Finding]:
        """Report if tones fill the basis, or move when only half of it is used."""
        fit = as_lines(survey.fit, survey.clusters)
        samples, size = fit.samples, fit.samples.values.shape[1]
        lines = [tone for tone in survey.tones if not tone.width]
        lost = samples.history.lost.mean()
        if (
            not (lines and self.max_rank and size > 1)
            or lost < (FAINT_LINE * lines[0].amplitude) ** 2
        ):
            return []
        tail = np.eye(size)[:, -max(size // 8, 1) :]
        is_full = energy(fit.residual_along(tail)) < energy(samples.values @ tail) / 2
        half = refined(fit.with_samples(samples.in_leading(size // 2)), 1e-3 / len(samples), 10)
        moved = []
        for tone in lines:
            term = np.argmin(np.abs(fit.exponents - tone.exponent), keepdims=True)
            change = abs(half.exponents[term[0]] - tone.exponent)
            if change > _exponent_tolerance(tone, samples) / 2 and oscillating(half)[term[0]]:
                (other,) = lines_of(half, Periodogram.of(half), term)
                if change > max(ERRORS * tone.growth_error, 2 * other.growth_error):
                    moved.append(self._frequency_text(tone.exponent.imag))
        if is_full:
            text = (
                f"The tones fill all {size} directions that were kept, so weaker ones were lost, "
                "and the weakest of those listed may be false."
            )
        elif moved:
            text = (
                f"At {_list_in_words(moved)} the answer moves by more than its error when half of "
                f"the {size} directions are used, so compression may have moved it too."
            )
        else:
            return []
        return [Finding("compression", text)]

    def _frequency_text(self, angle: float, digits: int = 4) -> str:
        return self.unit.frequency_text(angle / (2 * np.pi * self.dt), digits)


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
