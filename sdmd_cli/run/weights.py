"""--mask, --weights and --scale, as one factor for each point."""

from collections.abc import Sequence

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.sources.array_files import chunk_size, read_point_values
from sdmd_cli.space.fields import Field
from sdmd_cli.storage.hdf5_output import split_by_field


def largest_chunk(settings: StreamOptions) -> int:
    """Return the points in the largest chunk in which a mask or weights are stored."""
    given = [("mask", settings.mask), ("weights", settings.weights)]
    return max((chunk_size(option, text) for option, texts in given for text in texts), default=0)


def read_multiplier(
    settings: StreamOptions, fields: Sequence[Field], points: range
) -> Array | None:
    """Return √weight × scale for these points, 0 where masked; None without such options."""
    if not settings.is_weighted:
        return None
    select = settings.reading.select
    multiplier = np.ones(len(points))
    if settings.mask:
        mask = read_point_values("mask", settings.mask, fields, select, points)
        multiplier[(mask == 0) | np.isnan(mask)] = 0
    if settings.weights:
        weights = read_point_values("weights", settings.weights, fields, select, points)
        # A missing weight, as over land, leaves its point out.
        weights[np.isnan(weights) | (multiplier == 0)] = 0
        if (weights < 0).any() or np.isinf(weights).any():
            raise SdmdError(
                f"--weights {', '.join(settings.weights)} has negative or infinite values; "
                "give cell volumes, with 0 for points to leave out"
            )
        multiplier *= np.sqrt(weights, out=weights)
    names = [field.name for field in fields]
    for name in settings.scale:
        if name not in names:
            raise UsageError(f"--scale names {name!r}, but the fields are {', '.join(names)}")
    for number, _, columns in split_by_field([field.size for field in fields], points):
        multiplier[columns] *= settings.scale.get(names[number], 1.0)
    return multiplier
