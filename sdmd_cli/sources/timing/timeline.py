"""The sampling interval of an archive, and the places where no pair may be formed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.protocol import Contents, ReadOptions
from sdmd_cli.sources.selection import as_slice
from sdmd_cli.sources.timing.calendars import unit_of
from sdmd_cli.sources.timing.segments import Segment
from sdmd_cli.units import LARGEST_DT, SMALLEST_DT

TOLERATED_VARIATION = 0.10  # of a step from the usual one: calendar months differ by this much
NEAR_MEDIAN = 0.12  # January from February, so that both count towards the usual step
NOTED_VARIATION = 0.01  # less is put down to rounding
SAME_DT = 1e-6  # relative: one file may store it in single precision
# Uneven steps are put down to rounded text only if at least so many are odd, and one in so many;
# fewer are gaps. Such text has these numbers of digits.
MIN_ROUNDED_STEPS, ROUNDED_ONE_IN, TEXT_DIGITS = 3, 20, range(5, 9)
ROUNDED_SPREAD = 1.25  # about an even line, in the last digit: one, and the error of the fit
MAX_THINNING = 8  # with fewer than one snapshot in so many left, any times would fit a fine grid


def set_times(
    contents: Contents,
    segments: Sequence[Segment],
    taken: range,
    options: ReadOptions,
    locate: Callable[[int], str],
) -> None:
    """Fill in the times, dt and trajectory breaks of `contents`, and note what is doubtful.

    `taken` are positions in the whole archive, and `locate` names the file of one.
    """
    # The snapshot before the first comes along, to tell whether a merge may join there.
    before = 1 if taken.start >= taken.step else 0
    span = range(taken.start - before * taken.step, taken.stop, taken.step)
    starts = np.cumsum([0, *(segment.count for segment in segments[:-1])])
    breaks = starts[[segment.starts_trajectory for segment in segments]]
    breaks = breaks[(breaks > span[0]) & (breaks <= span[-1])]
    contents.breaks = np.unique(-(-(breaks - span[0]) // span.step))
    if options.is_interleaved:
        contents.breaks = np.arange(2 - span[0] % 2, len(span), 2)

    timeline, join_step = _Timeline(contents, span, before, options, locate), None
    stored = [each.times for each in segments if each.times and len(each.times) == each.count]
    if len(stored) == len(segments):
        times = np.concatenate([each.values for each in stored])[as_slice(span)]
        contents.times, contents.clock = times[before:], stored[0]
        contents.dt_origin, contents.time_unit = stored[0].origin, unit_of(stored[0])
        if not options.is_split:
            with np.errstate(all="ignore"):  # what overflows is refused, as uneven or as a dt
                timeline.go_by_times(times, max(each.resolution for each in stored))
        join_step = float(times[1]) - float(times[0]) if before else None
    else:
        timeline.go_by_names(segments)
    if contents.dt is not None and not options.dt_is_given:
        require_usable_dt(contents.dt, f"{locate(span[0])}: {contents.dt_origin}")
    elif contents.dt is not None and not SMALLEST_DT <= contents.dt <= LARGEST_DT:
        contents.dt = None
    joins = bool(before) and 1 not in contents.breaks
    step = join_step if joins and contents.dt else None
    contents.position = replace(
        contents.position, start=taken.start, follows_previous=joins, step_from_previous=step
    )
    contents.breaks = contents.breaks[contents.breaks > before] - before


@dataclass
class _Timeline:
    """Finds the dt and the gaps of some snapshots, and sets them in `contents`."""

    contents: Contents  # whose breaks count from the start of `span` meanwhile
    span: range  # positions in the whole archive
    before: int  # 1 if the first of those only precedes the snapshots taken
    options: ReadOptions
    locate: Callable[[int], str]

    def go_by_times(self, times: Array, resolution: float) -> None:
        """Take dt from stored times, and refuse or skip uneven steps as the options say."""
        contents, options, origin = self.contents, self.options, self.contents.dt_origin
        steps = np.diff(times)
        paired = np.ones(len(steps), bool)
        paired[contents.breaks - 1] = False
        own = paired & (np.arange(len(steps)) >= self.before)
        if not own.any():
            return
        slack = resolution * np.abs(times[np.isfinite(times)]).max(initial=0)
        usual = _usual_step(steps[own], slack)
        allowed = TOLERATED_VARIATION * usual * (1 + 1e-9) + slack  # the bound itself passes
        irregular = paired & ~(np.abs(steps - usual) <= allowed)
        count = int((irregular & own).sum())
        if count and not options.skip_gaps:
            self._accept_or_refuse_uneven(times, own, irregular, usual, slack)
            return
        if options.skip_gaps or not options.dt_is_given:
            contents.breaks = np.union1d(contents.breaks, np.flatnonzero(irregular) + 1)
        if count:
            self._note(f"no pair is formed across {count} uneven steps (--skip-gaps)")
            if not options.dt_is_given and (advice := self._advice_if_rounded(times, irregular)):
                self._warn(f"{advice}. Then drop --skip-gaps")
        regular = steps[own & ~irregular]
        if not len(regular):
            return
        runs = 1 + int((~own | irregular)[self.before :].sum())
        contents.dt = dt = shortest_decimal(float(regular.mean()), slack * runs / len(regular))
        variation = (np.abs(regular - dt).max() - slack) / dt
        if slack > dt / 2:
            self._warn(f"{origin} is stored too coarsely to show a gap")
        elif variation > NOTED_VARIATION and not options.dt_is_given:
            self._note_variation(regular, "dt is the mean")

    def go_by_names(self, segments: Sequence[Segment]) -> None:
        """Take dt from the files' attribute, and look for gaps in the names' step numbers."""
        contents, options, span = self.contents, self.options, self.span
        dts = {ref.dt: ref.label for each in segments if (ref := each.refs[0]).dt}
        if dts and max(dts) > min(dts) * (1 + SAME_DT) and not options.dt_is_given:
            raise SdmdError(
                f"{dts[min(dts)]} has dt {min(dts):g}, but {dts[max(dts)]} has {max(dts):g}; "
                "run them apart, or give --dt if the snapshots are in fact evenly spaced"
            )
        if dt := next(iter(dts), None):
            contents.dt, contents.dt_origin = options.dt_taken(dt), "the file's dt"
        numbers = [each.refs[0].number for each in segments if each.count == 1]
        known = [float(number) for number in numbers if number is not None]
        if len(known) < len(segments) or len(span) < 3 or options.pairs:
            return
        steps = np.diff(known[as_slice(span)])
        usual = _usual_step(steps, 0)
        if dt and usual >= 2 * span.step and not options.dt_is_given:
            self._warn(
                f"the step numbers advance by {usual / span.step:g}; if the file's dt is the "
                f"solver's step, give --dt {dt * usual / span.step:.10g}"
            )
        gaps = np.flatnonzero(~(np.abs(steps - usual) <= TOLERATED_VARIATION * usual)) + 1
        if options.skip_gaps:
            contents.breaks = np.union1d(contents.breaks, gaps)
        elif len(gaps):
            self._warn(
                f"the numbers in the names jump before {self.locate(span[gaps[0]])}; if a step "
                "is missing there, give --skip-gaps"
            )

    def _accept_or_refuse_uneven(
        self, times: Array, own: Array, irregular: Array, usual: float, slack: float
    ) -> None:
        """Accept `irregular` steps among the run's `own` under --dt or --method opt, or raise."""
        steps, options, origin = np.diff(times), self.options, self.contents.dt_origin
        backward = own & ~((steps > 0) & np.isfinite(steps))
        if options.dt_is_given and (own & (steps <= 0)).any() and (steps > 0).any():
            self._warn(f"the times in {origin} repeat or step back; --dt takes them as even")
        elif options.dt_is_given:
            self._note(f"the times in {origin} are uneven; --dt takes them as even")
        elif options.may_be_uneven and not backward.any():
            self._take_as_uneven(steps[own], slack)
        elif advice := self._advice_if_rounded(times, irregular):
            raise SdmdError(f"{self.locate(self.span[0])}: {advice}. If not, give --skip-gaps")
        else:
            at = int(np.argmax(backward if options.may_be_uneven else irregular & own))
            text = self._describe_uneven_step(times, at, usual)
            if not (backward.any() or options.pairs):
                text += "; or give --method opt, which goes by the times"
            raise SdmdError(text)

    def _take_as_uneven(self, steps: Array, slack: float) -> None:
        """Set dt to the mean step; or if an even record only lacks snapshots, to its step."""
        counts = np.round(steps / steps.min())
        unit = float(steps.sum() / counts.sum())
        if not (
            counts.mean() < MAX_THINNING and np.abs(steps / unit - counts).max() <= NOTED_VARIATION
        ):
            unit = float(steps.mean())
        self.contents.dt, self.contents.is_uneven = shortest_decimal(unit, slack / len(steps)), True
        self._note_variation(steps, "--method opt goes by the times")

    def _advice_if_rounded(self, times: Array, irregular: Array) -> str:
        """Return advice if steps are uneven only as text, such as OpenFOAM's, rounds; else ""."""
        is_common = irregular.sum() >= max(MIN_ROUNDED_STEPS, len(irregular) / ROUNDED_ONE_IN)
        if not (is_common and np.isfinite(times).all() and times[-1] > times[0]):
            return ""
        counts, exponent = np.arange(len(times)), np.floor(np.log10(np.abs(times).max()))
        step, start = np.polyfit(counts, times - times[0], 1)
        spread, stride = np.ptp(times - times[0] - start - step * counts), self.span.step
        for digits in TEXT_DIGITS:
            unit = 10.0 ** (exponent + 1 - digits)
            last = times[np.abs(times) > 10**exponent] / unit
            if np.allclose(last, last.round(), rtol=0, atol=1e-4):  # whole, but for rounding
                if not spread <= ROUNDED_SPREAD * unit:
                    break
                return (
                    f"the time steps are uneven, but only by the last of the times' {digits} "
                    "digits. If they are rounded, give the true step with --dt; it is "
                    f"{step / stride:.6g} ± {unit / counts[-1] / stride:.1g}"
                )
        return ""

    def _describe_uneven_step(self, times: Array, at: int, usual: float) -> str:
        """Return the message that refuses the step after `times[at]`, with the ways out."""
        (first, second), clock = self.span[at : at + 2], self.contents.clock
        start, end = (times[at : at + 2] + float(clock.offset if clock else 0)).tolist()
        step, way_out = end - start, "give --skip-gaps to form no pair across uneven ones"
        kind = "a gap" if step > usual else "an uneven step"
        kind = "a repeat" if step == 0 else "a step back" if step < 0 else kind
        where = " and ".join(dict.fromkeys([self.locate(first), self.locate(second)]))
        usually = f", where the usual step is {usual:.6g}" if usual > 0 else ""
        if not usual > 0:
            way_out = "as the times never advance, give --dt if the names are in the order of time"
        elif not step > 0:
            way_out += f", as at a restart, or end the record with --stop {second}"
        elif step <= usual:
            way_out += ", or --dt if only the stored times are wrong"
        return (
            f"{where}: the times have {kind} between snapshots {first} and {second} "
            f"(t = {start:.10g} and {end:.10g}){usually}. DMD needs even steps: {way_out}"
        )

    def _note_variation(self, steps: Array, consequence: str) -> None:
        extremes = f"{steps.min():.6g} to {steps.max():.6g} {self.contents.time_unit}".rstrip()
        self._note(f"the time step varies from {extremes}; {consequence}")

    def _note(self, text: str) -> None:
        self.contents.notes.append(Note(text))

    def _warn(self, text: str) -> None:
        self.contents.notes.append(WarningNote(text))


def _usual_step(steps: Array, slack: float) -> float:
    """Return the mean of the forward steps near their median; NaN if none goes forward."""
    forward = np.sort(steps[(steps > 0) & np.isfinite(steps)])
    if not len(forward):
        return np.nan
    median = float(forward[(len(forward) - 1) // 2])
    # Times that are coarser than their steps move in jumps, and only their mean step tells.
    if median <= slack and np.isfinite(steps).all() and steps.mean() > 0:
        return float(steps.mean())
    return float(forward[np.abs(forward - median) <= NEAR_MEDIAN * median + slack].mean())


def require_usable_dt(dt: float, origin: str) -> None:
    if not SMALLEST_DT <= dt <= LARGEST_DT:
        raise SdmdError(
            f"{origin} gives a time step of {dt:g}, outside the limits of {SMALLEST_DT:g} and "
            f"{LARGEST_DT:g}; give --dt in another unit"
        )


def shortest_decimal(value: float, uncertainty: float) -> float:
    """Round to the fewest digits within the uncertainty: 0.1, not 0.09999999999999998."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    return next((each for each in rounded if abs(each - value) <= uncertainty), value)
