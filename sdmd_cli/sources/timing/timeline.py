"""The sampling interval of an archive, and the places where no pair may be formed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.sources.protocol import ArchivePosition, ReadOptions
from sdmd_cli.sources.selection import as_slice
from sdmd_cli.sources.times import Times
from sdmd_cli.sources.timing.calendars import unit_of
from sdmd_cli.sources.timing.segments import Segment
from sdmd_cli.units import LARGEST_DT, SMALLEST_DT

# Calendar months differ by this much.
TOLERATED_VARIATION = 0.10
NOTED_VARIATION = 0.01


@dataclass
class Timeline:
    """The times of the snapshots taken, their interval, and the seams between them."""

    breaks: Array
    position: ArchivePosition
    dt: float | None = None
    origin: str = ""
    unit: str = ""
    times: Array | None = None  # of the snapshots taken
    clock: Times | None = None
    is_uneven: bool = False
    notes: list[Note] = field(default_factory=list)


def timeline_of(
    segments: Sequence[Segment],
    taken: range,
    options: ReadOptions,
    locate: Callable[[int], str],
) -> Timeline:
    """`taken` are positions in the whole archive; `locate` names the file of one."""
    # The snapshot before the first comes along, to tell whether a merge may join there.
    before = int(taken.start >= taken.step)
    span = range(taken.start - before * taken.step, taken.stop, taken.step)
    starts = np.cumsum([0, *(segment.count for segment in segments[:-1])])
    breaks = starts[[segment.starts_trajectory for segment in segments]]
    breaks = breaks[(breaks > span[0]) & (breaks <= span[-1])]
    breaks = np.unique(-(-(breaks - span[0]) // span.step))
    if options.pairs and len(options.inputs) == 1:
        breaks = np.arange(2 - span[0] % 2, len(span), 2)

    line = Timeline(breaks, ArchivePosition())
    join_step = None
    first = segments[0].times
    if first and all(each.times and len(each.times) == each.count for each in segments):
        values = np.concatenate([each.times.values for each in segments if each.times])
        resolution = max(each.times.resolution for each in segments if each.times)
        line.times, line.origin, line.unit = values[as_slice(span)], first.origin, unit_of(first)
        line.clock = first
        if not (options.pairs and len(options.inputs) == 2):
            with np.errstate(all="ignore"):  # what overflows is refused, as uneven or as a dt
                _follow_times(line, resolution, before, span, options, locate)
        join_step = float(line.times[1]) - float(line.times[0]) if before else None
        line.times = line.times[before:]
    else:
        _follow_names(line, segments, span, options, locate)
    if line.dt is not None and not options.dt_is_given:
        require_usable_dt(line.dt, f"{locate(span[0])}: {line.origin}")
    elif line.dt is not None and not SMALLEST_DT <= line.dt <= LARGEST_DT:
        line.dt = None
    joins = bool(before) and 1 not in line.breaks
    line.position = ArchivePosition(taken.start, joins, join_step if joins and line.dt else None)
    line.breaks = line.breaks[line.breaks > before] - before
    return line


def require_usable_dt(dt: float, origin: str) -> None:
    if not SMALLEST_DT <= dt <= LARGEST_DT:
        raise SdmdError(
            f"{origin} gives a time step of {dt:g}, outside the limits of {SMALLEST_DT:g} and "
            f"{LARGEST_DT:g}; give --dt in another unit"
        )


def _follow_times(
    line: Timeline,
    resolution: float,
    before: int,
    span: range,
    options: ReadOptions,
    locate: Callable[[int], str],
) -> None:
    assert line.times is not None
    steps = np.diff(line.times)
    paired = np.ones(len(steps), bool)
    paired[line.breaks - 1] = False
    own = paired & (np.arange(len(steps)) >= before)
    if not own.any():
        return
    slack = resolution * np.abs(line.times[np.isfinite(line.times)]).max(initial=0)
    usual = _usual_step(steps[own], slack)
    irregular = paired & ~(
        np.abs(steps - usual) <= TOLERATED_VARIATION * usual * (1 + 1e-9) + slack
    )
    if options.dt_is_given and not options.skip_gaps:
        if (irregular & own).any():
            kind = WarningNote if (own & (steps <= 0)).any() and (steps > 0).any() else Note
            how = "repeat or step back" if kind is WarningNote else "are uneven"
            line.notes.append(kind(f"the times in {line.origin} {how}; --dt takes them as even"))
            return
    elif (irregular & own).any() and not options.skip_gaps:
        backward = own & ~((steps > 0) & np.isfinite(steps))
        if options.may_be_uneven and not backward.any():
            _take_as_uneven(line, steps[own], slack)
            return
        if rounding := _rounding(line.times, irregular, span.step):
            raise SdmdError(f"{locate(span[0])}: {rounding}. If not, give --skip-gaps")
        at = int(np.argmax(backward if options.may_be_uneven else irregular & own))
        times, may_fit = (
            line.times[at : at + 2] + float(line.clock.offset if line.clock else 0),
            not (backward.any() or options.pairs),
        )
        raise _uneven(locate, span[at], span[at + 1], times, usual, may_fit)
    else:
        line.breaks = np.union1d(line.breaks, np.flatnonzero(irregular) + 1)
        if count := int((irregular & own).sum()):
            line.notes.append(Note(f"no pair is formed across {count} uneven steps (--skip-gaps)"))
            if not options.dt_is_given and (text := _rounding(line.times, irregular, span.step)):
                line.notes.append(WarningNote(f"{text}. Then drop --skip-gaps"))
    regular = steps[own & ~irregular]
    if not len(regular):
        return
    runs = 1 + int((~own | irregular)[before:].sum())
    line.dt = shortest_decimal(float(regular.mean()), slack * runs / len(regular))
    variation = (np.abs(regular - line.dt).max() - slack) / line.dt
    if slack > line.dt / 2:
        line.notes.append(WarningNote(f"{line.origin} is stored too coarsely to show a gap"))
    elif variation > NOTED_VARIATION and not options.dt_is_given:
        extremes = f"{regular.min():.6g} to {regular.max():.6g} {line.unit}".rstrip()
        line.notes.append(Note(f"the time step varies from {extremes}; dt is the mean"))


def _rounding(times: Array, irregular: Array, stride: int) -> str:
    """Text with six digits, as OpenFOAM's, makes even steps uneven once the times are large."""
    # A few odd steps are gaps; and if not, to skip them changes little.
    is_common = irregular.sum() >= max(3, len(irregular) / 20)
    if not (is_common and np.isfinite(times).all() and times[-1] > times[0]):
        return ""
    counts, largest = np.arange(len(times)), np.abs(times).max()
    step, start = np.polyfit(counts, times - times[0], 1)
    spread = np.ptp(times - times[0] - start - step * counts)
    for digits in range(5, 9):
        unit = 10.0 ** (np.floor(np.log10(largest)) + 1 - digits)
        last = times[np.abs(times) > 10 ** np.floor(np.log10(largest))] / unit
        if np.allclose(last, last.round(), rtol=0, atol=1e-4):
            is_even = bool(spread <= 1.25 * unit)  # the fitted line is a little off too
            return is_even * (
                f"the time steps are uneven, but only by the last of the times' {digits} digits. "
                f"If they are rounded, give the true step with --dt; it is {step / stride:.6g} ± "
                f"{unit / counts[-1] / stride:.1g}"
            )
    return ""


def _take_as_uneven(line: Timeline, steps: Array, slack: float) -> None:
    """dt is the mean step; or where snapshots are only missing from an even record, its step."""
    counts = np.round(steps / steps.min())
    unit = float(steps.sum() / counts.sum())
    is_gappy = counts.mean() < 8 and np.abs(steps / unit - counts).max() <= NOTED_VARIATION
    line.dt = shortest_decimal(unit if is_gappy else float(steps.mean()), slack / len(steps))
    line.is_uneven = True
    extremes = f"{steps.min():.6g} to {steps.max():.6g} {line.unit}".rstrip()
    line.notes.append(Note(f"the time step varies from {extremes}; --method opt goes by the times"))


def _usual_step(steps: Array, slack: float) -> float:
    """The median forward step; NaN if there is none. Times that are coarser than their steps
    move in jumps, and only their mean step tells."""
    forward = np.sort(steps[(steps > 0) & np.isfinite(steps)])
    if not len(forward):
        return np.nan
    median = float(forward[(len(forward) - 1) // 2])
    if median <= slack and np.isfinite(steps).all() and steps.mean() > 0:
        return float(steps.mean())
    # February and January alone are within the tolerance of their mean, not of February.
    return float(forward[np.abs(forward - median) <= 0.12 * median + slack].mean())


def shortest_decimal(value: float, uncertainty: float) -> float:
    """0.1, not 0.09999999999999998, where the stored times cannot tell the two apart."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    return next((each for each in rounded if abs(each - value) <= uncertainty), value)


def _uneven(
    locate: Callable[[int], str], first: int, second: int, times: Array, usual: float, may_fit: bool
) -> SdmdError:
    step = float(times[1]) - float(times[0])
    kind = "a gap" if step > usual else "an uneven step"
    kind = "a repeat" if step == 0 else "a step back" if step < 0 else kind
    where = " and ".join(dict.fromkeys([locate(first), locate(second)]))
    usually = f", where the usual step is {usual:.6g}" if usual > 0 else ""
    way_out = "give --skip-gaps to form no pair across uneven ones"
    if not usual > 0:
        way_out = "as the times never advance, give --dt if the names are in the order of time"
    elif not step > 0:
        way_out += f", as at a restart, or end the record with --stop {second}"
    elif kind != "a gap":
        way_out += ", or --dt if only the stored times are wrong"
    return SdmdError(
        f"{where}: the times have {kind} between snapshots {first} and {second} "
        f"(t = {times[0]:.10g} and {times[1]:.10g}){usually}. DMD needs even steps: {way_out}"
        + "; or give --method opt, which goes by the times"
        * may_fit
    )


def _follow_names(
    line: Timeline,
    segments: Sequence[Segment],
    span: range,
    options: ReadOptions,
    locate: Callable[[int], str],
) -> None:
    """Without times: a dt attribute, and step numbers that may show a missing file."""
    stored = {each.refs[0].dt: each.refs[0].label for each in segments if each.refs[0].dt}
    dts = [dt for dt in stored if dt is not None]
    if dts and max(dts) > min(dts) * (1 + 1e-6) and not options.dt_is_given:
        raise SdmdError(
            f"{stored[min(dts)]} has dt {min(dts):g}, but {stored[max(dts)]} has {max(dts):g}; "
            "run them apart, or give --dt if the snapshots are in fact evenly spaced"
        )
    if dts:
        line.dt = dts[0] * (1 if options.pairs else span.step)
        line.origin = "the file's dt"
    numbers = [each.refs[0].number for each in segments if each.count == 1]
    known = [float(number) for number in numbers if number is not None]
    if len(known) < len(segments) or len(span) < 3 or options.pairs:
        return
    steps = np.diff(known[as_slice(span)])
    usual = _usual_step(steps, 0)
    if line.dt and usual >= 2 * span.step and not options.dt_is_given:
        line.notes.append(
            WarningNote(
                f"the step numbers advance by {usual / span.step:g}; if the file's dt is the "
                f"solver's step, give --dt {dts[0] * usual / span.step:.10g}"
            )
        )
    gaps = np.flatnonzero(~(np.abs(steps - usual) <= TOLERATED_VARIATION * usual)) + 1
    if options.skip_gaps:
        line.breaks = np.union1d(line.breaks, gaps)
    elif len(gaps):
        line.notes.append(
            WarningNote(
                f"the numbers in the names jump before {locate(span[gaps[0]])}; if a step "
                "is missing there, give --skip-gaps"
            )
        )
