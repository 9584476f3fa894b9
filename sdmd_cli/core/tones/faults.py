"""Bad frames and skips. Each makes a second model, which has to win on evidence."""

from typing import NamedTuple

import numpy as np

from sdmd_cli.core.arrays import Array, row_norms
from sdmd_cli.core.tones.groups import Group
from sdmd_cli.core.tones.model import Model, model_of
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.search import refine_roughly
from sdmd_cli.core.tones.varpro import Fit

# In energy, from the least outlier down to the worst of the rest. Heavy tails, storms and
# heartbeats come in all sizes, and leave no such gap.
OUTLIER_GAP = 5.0
MOST_OUTLIERS, LONGEST_RUN = 1 / 8, 8  # of the snapshots, and in a row; more belong to the record
FASTEST = 1.5  # in e-folds a step: a faster term fits the first or last snapshot alone
# Of a snapshot's variance: in data this clean, the fit's own errors are all that is left.
NEGLIGIBLE = 1e-6
# A second model is far better if it leaves this many times less along the leading tones' shapes;
# or, as noise limits that ratio, if it gains this part of the signal.
FAR_BETTER, OF_SIGNAL = 4.0, 0.1
MOST_FREEDOM = 0.25  # amplitudes for each snapshot; with more, a model fits anything
# The oscillations, by their part of the strongest one's energy, whose course is looked into.
LEADING, MOST_LEADING = 0.02, 3
# Of the median step's energy in an envelope: under a wandering phase, one in 10⁴ is as large.
STEP_RATIO = 40.0
SHARP = 9.0  # a step's energy over that of its neighbours, one width away
SAME_AMPLITUDE = 1.25  # the factor within which a skip leaves a tone's strength


class Step(NamedTuple):
    """The record skips between `row` − 1 and `row`, give or take `doubt` rows."""

    row: int
    doubt: int

    @property
    def rows(self) -> slice:
        return slice(max(self.row - self.doubt, 1), self.row + self.doubt + 1)


def without_outliers(model: Model) -> tuple[Model, Array] | None:
    """Return the model without the snapshots that stand apart from all others, and their rows."""
    fit, samples = model.fit, model.fit.samples
    if (is_fast := np.abs(fit.exponents.real) > FASTEST).any():
        fit = fit.with_exponents(fit.exponents[~is_fast])
    spread = np.median(row_norms(samples.values[::4] - samples.values.mean(axis=0)) ** 2)
    floor = max(NEGLIGIBLE * float(spread), 100 * samples.rounding)
    sizes = np.maximum(fit.misfit + samples.history.lost, floor)
    worst = np.argsort(-sizes)[: int(MOST_OUTLIERS * len(sizes)) + 1]
    gaps = np.flatnonzero(sizes[worst[:-1]] > OUTLIER_GAP * sizes[worst[1:]])
    if not len(gaps):
        return None
    rows = np.sort(worst[: gaps[-1] + 1])
    if (rows[LONGEST_RUN:] - rows[:-LONGEST_RUN] == LONGEST_RUN).any():
        return None
    kept = samples[~np.isin(np.arange(len(samples)), rows)]
    second = model_of(fit.with_samples(kept), model.max_rank)
    return (second, rows) if keeps_the_tones(model.groups[:MOST_LEADING], second) else None


def without_skips(model: Model) -> tuple[Model, list[Step]] | None:
    """Return the model with new phases after each skip, and the skips, if that is far better."""
    samples = model.fit.samples
    if not (leading := unsteady_leading(model)) or model.judged is not model.fit:
        return None
    whole = model.as_lines(along_shapes(samples, leading))
    steps: list[Step] = []
    candidates = [step for group in leading for step in _steps_in(model.fit, group)]
    for step in sorted(candidates, key=lambda step: step.doubt):
        if all(abs(step.row - each.row) > 4 * (step.doubt + each.doubt) + 1 for each in steps):
            steps.append(step)
    split = whole.samples.split_at([step.row for step in steps])
    if not steps:
        return None
    tones = refine_roughly(Fit(split, np.array([group.exponent for group in leading])))
    if not _keeps_strength(tones, steps):
        return None
    parts = Fit(split, np.append(tones.exponents, whole.exponents[len(leading) :]))
    if not is_far_better(parts, whole.cost):
        return None
    kept = np.ones(len(samples), bool)
    for step in steps:
        kept[step.rows] = not samples.history.follows_previous[step.rows].all()
    start = Fit(samples.split_at([step.row for step in steps])[kept], tones.exponents)
    second = model_of(start, model.max_rank)
    return (second, steps) if keeps_the_tones(leading, second) else None


def is_far_better(fit: Fit, cost: float) -> bool:
    """Return whether a fit leaves far less than another's `cost` on the same snapshots."""
    if (fit.rank + 1) * len(fit.samples.starts) > MOST_FREEDOM * len(fit.samples):
        return False
    explained = fit.with_exponents(np.zeros(0)).cost - fit.cost
    return cost > min(FAR_BETTER * fit.cost, fit.cost + OF_SIGNAL * abs(explained))


def keeps_the_tones(groups: list[Group], second: Model) -> bool:
    """Return whether a second model has a term near each of these lasting oscillations."""
    unit = 2 * np.pi / second.fit.samples.duration
    return all(
        np.abs(second.fit.exponents.imag - group.exponent.imag).min(initial=np.inf)
        < unit * (2 + group.reach) + abs(group.exponent.real)
        for group in groups
        if abs(group.exponent.real) < 1 / LONGEST_RUN
    )


def unsteady_leading(model: Model) -> list[Group]:
    """Return the strongest oscillations, if any of them is neither one term nor a ring-down."""
    groups = [] if model.is_exact else model.groups[:MOST_LEADING]
    leading = [group for group in groups if group.energy > LEADING * groups[0].energy]
    is_unsteady = any(g.coherence < 1 - NEGLIGIBLE and not g.rings_down for g in leading)
    return leading if is_unsteady else []


def along_shapes(samples: Samples, groups: list[Group]) -> Samples:
    """Return only the samples' part in the span of these shapes, which has little noise."""
    shapes = np.array([group.shape for group in groups])
    shapes = np.vstack([shapes.real, shapes.imag]) if samples.is_real else shapes
    return samples.along(np.linalg.svd(shapes, full_matrices=False)[2])


def _steps_in(fit: Fit, group: Group) -> list[Step]:
    """Find where an oscillation's complex amplitude changes at once."""
    along = group.signal + fit.residual_along(group.shape.conj()[:, None])[:, 0]
    return sudden_steps(
        along * np.exp(-1j * group.exponent.imag * fit.samples.steps), fit.samples.starts
    )


def sudden_steps(envelope: Array, starts: tuple[int, ...]) -> list[Step]:
    """Find the steps in a series, within the trajectories that begin at `starts`.

    Means over ever more snapshots show ever smaller steps; a wandering series raises them all.
    """
    count, sums = len(envelope), np.append(0, np.cumsum(envelope))
    found: list[Step] = []
    for width in 2 ** np.arange(max(count // 8, 1).bit_length()):
        rows = np.arange(width, count - width + 1)
        sizes = np.abs(sums[rows + width] - 2 * sums[rows] + sums[rows - width]) ** 2
        first = np.searchsorted(starts, rows - width, "right")
        is_inside = first == np.searchsorted(starts, rows + width)
        if is_inside.sum() < 4 * width:
            break
        sizes[~is_inside] = 0
        beside = np.pad(sizes, width, constant_values=np.inf)
        is_step = sizes > SHARP * np.maximum(beside[: -2 * width], beside[2 * width :])
        is_step &= sizes > STEP_RATIO * np.median(sizes[is_inside])
        for at in sorted(np.flatnonzero(is_step), key=lambda at: -sizes[at]):
            if all(abs(rows[at] - step.row) > width + step.doubt for step in found):
                found.append(Step(int(rows[at]), int(width) // 4))
    return found


def _keeps_strength(fit: Fit, steps: list[Step]) -> bool:
    """Return whether the terms are as strong just after each step as just before it."""
    samples = fit.samples
    for step in steps:
        after = samples.starts.index(step.row)
        sides = samples.trajectories[after - 1 : after + 1]
        if min(rows.stop - rows.start for rows in sides) > fit.rank + 2:
            ends = np.abs([fit.waves(sides[0])[-1], fit.waves(sides[1])[0]])
            sizes = ends * row_norms(fit.vectors[after - 1 : after + 1, : len(fit)])
            if np.abs(sizes[0] - sizes[1]).max() > (SAME_AMPLITUDE - 1) * sizes.max():
                return False
    return True
