"""What is in a record: its model, its bad frames, and the places where it skips or changes."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sdmd_cli.core.tones.broad import prominent_bands
from sdmd_cli.core.tones.changes import Change, find_change
from sdmd_cli.core.tones.faults import Step, without_outliers, without_skips
from sdmd_cli.core.tones.model import Model, model_of
from sdmd_cli.core.tones.periodogram import Periodogram
from sdmd_cli.core.tones.samples import Samples
from sdmd_cli.core.tones.search import evident_peaks
from sdmd_cli.core.tones.varpro import Fit

MOST_PASSES = 4  # a fault can hide a smaller one, but seldom more than this many deep


@dataclass
class Survey:
    """A record's signal model, and its faults. Places are positions in the run."""

    model: Model  # without the outliers, and with new phases after each skip
    outliers: list[int] = field(default_factory=list)
    skips: list[range] = field(default_factory=list)  # without these, no pair crosses a skip
    breaks: list[int] = field(default_factory=list)  # skips where there is no pair anyway

    @cached_property
    def change(self) -> Change | None:
        return find_change(self.model)


def survey_of(samples: Samples, max_rank: int | None) -> Survey:
    """Fit the whole record first, and then accept each fault that wins on evidence."""
    survey = Survey(model_of(Fit(samples, np.zeros(0, complex)), max_rank))
    for _ in range(0 if samples.are_short_runs else MOST_PASSES):
        before = survey.model.fit.samples
        if survey.model.exact_map:
            break
        if joined := without_skips(survey.model):
            survey.model, steps = joined
            _note_skips(survey, before, steps)
        elif cleaned := without_outliers(survey.model):
            survey.model, rows = cleaned
            survey.outliers = sorted([*survey.outliers, *before.history.positions[rows].tolist()])
        else:
            break
    return survey


def shows_peaks(samples: Samples) -> bool:
    """Return whether anything stands out of the samples' spectrum, as a line or as a band."""
    periodogram = Periodogram.of(Fit(samples, np.zeros(0, complex)))
    return bool(evident_peaks(periodogram) or prominent_bands(periodogram))


def _note_skips(survey: Survey, samples: Samples, steps: list[Step]) -> None:
    """Add these steps to a survey's skips, or to its breaks if they lie at a gap in the pairs."""
    positions, follows_previous = samples.history.positions, samples.history.follows_previous
    for step in steps:
        around, is_paired = positions[step.rows], follows_previous[step.rows]
        if is_paired.all():
            survey.skips.append(range(around[0], around[-1] + 1))
        else:
            survey.breaks.append(int(around[~is_paired][0]))
    survey.skips.sort(key=lambda span: span.start)
