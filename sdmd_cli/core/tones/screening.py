"""Snapshots that do not belong: single bad frames, and steps in the record."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdmd_cli.core.arrays import Array, energy, row_norms
from sdmd_cli.core.tones.search import refine_roughly
from sdmd_cli.core.tones.varpro import Fit

# A spike is this many standard deviations out, and this many times the energy around it.
DEVIATIONS, LEAST_RATIO = 6.5, 3.0
LONGEST_RUN = 8
# A run of bad frames ends sharply, unlike a mode that dies fast.
SHARP = 6.0
# Of a snapshot's variance: in data this clean, the fit's own errors are all that is left.
NEGLIGIBLE = 1e-6
# A step in an envelope has this many times the median energy of the others.
STEP_RATIO = 70.0


class Step(NamedTuple):
    """The record skips or changes between `row` − 1 and `row`, give or take `doubt` rows."""

    row: int
    doubt: int
    is_skip: bool  # whether it is alike on both sides


def outliers(fit: Fit) -> Array:
    """Return a mask of the snapshots that are far from the fit, or from both their neighbours."""
    floor = _negligible_energy(fit)
    sizes = fit.misfit + fit.samples.history.lost
    found = np.zeros(len(sizes), bool)
    spikes = np.pad(_spike_mask(sizes, floor), 1)
    for start, stop in np.flatnonzero(np.diff(spikes)).reshape(-1, 2):
        beside = sizes[[row for row in (start - 1, stop) if 0 <= row < len(sizes)]]
        around = max(float(beside.max(initial=0) - np.median(sizes)), 0)
        is_sharp = min(sizes[start], sizes[stop - 1]) > SHARP * around
        found[start:stop] = is_sharp and stop - start <= LONGEST_RUN
    # Where the residual is smooth, its differences show much smaller faults.
    moves, jolts = _residual_moves(fit, floor)
    for start, stop in zip([0, *jolts], [*jolts, len(sizes)], strict=True):
        ends = [row for row in (start, stop) if 0 < row < len(sizes)]
        is_short_run = len(ends) == 2 and stop - start <= LONGEST_RUN
        if is_short_run and moves[ends].min() > moves[ends].max() / 3:
            neighbours = fit.residual_rows(start - 1, stop + 1)[:: stop + 1 - start]
            across = energy(np.diff(neighbours, axis=0))
            drift = (stop - start + 1) * np.median(moves)
            is_sharp = moves[start - 1] < moves[start] / 2 or start - 1 in jolts
            found[start:stop] |= is_sharp and across < moves[ends].min() / 2 + drift
        elif len(ends) == 1 and stop - start == 1:
            inner = 2 if start == 0 else start - 1
            found[start] |= moves[ends[0]] > SHARP * moves[inner]
    # More than a few are the tail of the noise's distribution.
    return found if found.sum() <= len(found) / 8 else np.zeros_like(found)


def steps_in_residual(fit: Fit) -> list[Step]:
    """Find where the residual moves much further than at any other step, and stays there."""
    moves, jolts = _residual_moves(fit, _negligible_energy(fit))
    values, found = fit.samples.values, []
    for row in jolts:
        near = np.delete(moves[max(row - 2, 1) : row + 3], row - max(row - 2, 1))
        if 2 < row < len(moves) - 2 and moves[row] > max(
            LEAST_RATIO * near.max(), 4 * np.median(moves)
        ):
            before, after = values[max(row - 512, 0) : row], values[row : row + 512]
            shift = energy(before.mean(axis=0) - after.mean(axis=0))
            stays = shift > moves[row] / 2 and shift > (before.var(0) + after.var(0)).sum() / 8
            found.append(Step(int(row), 0, not stays))
    return found


def steps_in_envelope(envelope: Array, starts: tuple[int, ...]) -> list[Step]:
    """Find where a tone's complex amplitude changes at once. Means over ever more snapshots show
    ever smaller steps; a phase that wanders, or an amplitude that grows, raises them all."""
    count, sums = len(envelope), np.append(0, np.cumsum(envelope))
    found: list[Step] = []
    for width in 2 ** np.arange(max(count // 8, 1).bit_length()):
        rows = np.arange(width, count - width + 1)
        before, after = sums[rows] - sums[rows - width], sums[rows + width] - sums[rows]
        sizes = np.abs(after - before) ** 2
        first = np.searchsorted(starts, rows - width, "right")
        is_inside = first == np.searchsorted(starts, rows + width)
        if is_inside.sum() < 4 * width:
            break
        sizes[~is_inside] = 0
        is_large = sizes > STEP_RATIO * np.median(sizes[is_inside])
        is_large &= sizes > (0.02 * width * np.abs(envelope).mean()) ** 2
        examined = np.zeros(len(rows), bool)
        for at in sorted(np.flatnonzero(is_large), key=lambda at: -sizes[at]):
            if examined[at]:
                continue
            examined[max(at - width, 0) : at + width + 1] = True
            beside = [sizes[n] for n in (at - width, at + width) if 0 <= n < len(rows)]
            is_new = all(abs(rows[at] - step.row) > width + step.doubt for step in found)
            if is_new and len(beside) == 2 and sizes[at] > 9 * max(beside):
                ratio = after[at] / before[at] if before[at] else np.inf
                in_phase, in_size = abs(np.angle(ratio)), abs(np.log(abs(ratio) + 1e-300))
                is_skip = in_size < 2.5 and in_phase > min(in_size, 0.3)
                found.append(Step(int(rows[at]), int(width) // 4, bool(is_skip)))
    return found


def classify_steps(steps: list[Step], fit: Fit) -> list[Step]:
    """Refit the tones between the steps, and classify each: a skip if it shifts their phases, a
    change if it scales them. One that does neither is left out."""
    fit = refine_roughly(fit.with_samples(fit.samples.split_at([step.row for step in steps])))
    samples, found = fit.samples, []
    for step in steps:
        after = samples.starts.index(step.row)
        sides = samples.trajectories[after - 1 : after + 1]
        if min(rows.stop - rows.start for rows in sides) <= fit.rank + 2:
            if step.is_skip:
                found.append(step)
            continue
        waves = [fit.waves(rows) for rows in sides]
        vectors = fit.vectors[after - 1 : after + 1, : len(fit)]
        early, late = (
            np.abs(w).max(axis=0) * row_norms(v) for w, v in zip(waves, vectors, strict=True)
        )
        elapsed = np.diff(samples.steps[step.row - 1 : step.row + 1])
        onward = np.exp(1j * fit.exponents.imag * elapsed)
        before = (waves[0][-1] * onward)[:, None] * vectors[0]
        behind = waves[1][0][:, None] * vectors[1]
        is_loud = np.maximum(early, late) > np.maximum(early, late).max() / 8
        sizes = np.maximum([row_norms(before), row_norms(behind)], 1e-140)
        # A new shape counts as a new phase.
        phase_shift = np.abs(np.angle(np.vecdot(before, behind)))
        cosines = np.abs(np.vecdot(before, behind)) / sizes.prod(axis=0)
        phase_shift = np.where(cosines < 0.7, 1, phase_shift)[is_loud].max()
        scaled = np.abs(np.log(sizes[1] / sizes[0]))[is_loud].max()
        if (np.minimum(early, late) < np.maximum(early, late) / 6)[is_loud].any():
            found.append(step._replace(is_skip=False))
        elif phase_shift > min(max(scaled, 0.01), 0.3):
            found.append(step._replace(is_skip=True))
        elif scaled > 0.15:
            found.append(step._replace(is_skip=False))
    return found


def _negligible_energy(fit: Fit) -> float:
    values = fit.samples.values[:: max(len(fit.samples) // 256, 1)]
    variance = np.median(row_norms(values - values.mean(axis=0)) ** 2)
    return max(NEGLIGIBLE * float(variance), 100 * fit.samples.rounding)


def _residual_moves(fit: Fit, floor: float) -> tuple[Array, list[int]]:
    """Return the energy of the residual's move to each row, and the rows where that spikes."""
    moves, last = np.zeros(len(fit.samples)), fit.samples.values[:1]
    for rows, values in fit.residuals():
        moves[rows], last = row_norms(np.diff(values, axis=0, prepend=last)) ** 2, values[-1:]
    if len(moves) > 1:
        moves[1:] /= np.maximum(np.diff(fit.samples.steps), 1) ** 2
    median = np.median(moves)
    moves[~fit.samples.history.follows_previous] = moves[list(fit.samples.starts)] = median
    # Compression takes more from one snapshot than from the next, which is no move of the record.
    lost = fit.samples.history.lost
    moves += np.median(lost)
    is_jolt = _spike_mask(moves, floor) & (moves > 2 * (lost + np.roll(lost, 1)))
    return moves, np.flatnonzero(is_jolt).tolist()


def _spike_mask(energies: Array, floor: float) -> Array:
    """Mark the energies far above their neighbours', by cube roots, which are nearly normal."""
    medians = np.median(sliding_window_view(np.pad(energies, 20, mode="reflect"), 21)[::4], axis=1)
    # The higher side counts, so that the edge of a loud stretch is no spike.
    local = np.repeat(np.maximum(medians[:-5], medians[5:]), 4)[: len(energies)]
    ratios = energies / np.maximum(np.maximum(local, np.median(energies)), floor)
    middle, high = np.quantile(np.cbrt(energies / np.maximum(local, floor)), [0.5, 0.8])
    # The spread is itself uncertain in a short record.
    reach = DEVIATIONS * (high - middle) / 0.84 * (1 + 3 / np.sqrt(len(energies)))
    return np.asarray(ratios > max((1 + reach) ** 3, LEAST_RATIO))
