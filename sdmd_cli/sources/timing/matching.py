"""How a vector of times fits a field's arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.protocol import ReadOptions
from sdmd_cli.sources.times import Times


def with_times(
    refs: Sequence[ArrayRef], times: Times, options: ReadOptions
) -> list[ArrayRef] | None:
    """Deal out the times, one for each array or along an axis of all; None if they fit neither way.

    A crash, or PDEBench, can leave one time too many.
    """
    first = refs[0]
    ndim = len(first.shape)
    given = options.time_axis if options.time_axis is not None else first.time_axis
    has_axis = given is not None or options.trajectories or options.trajectory_axis is not None
    if any(len(ref.shape) != ndim for ref in refs):
        return None
    axes = [axis for axis in range(ndim) if given is None or given in (axis, axis - ndim)]
    if options.trajectory_axis is not None:
        axes = [axis for axis in axes if options.trajectory_axis not in (axis, axis - ndim)]
    lengths = [sum(ref.shape[axis] for ref in refs) for axis in axes]
    for count in len(times), len(times) - 1:
        if count == len(refs) > 1 and not has_axis:
            return [replace(ref, times=times.part(i, i + 1)) for i, ref in enumerate(refs)]
        if count in lengths:
            axis = axes[lengths.index(count)]
            rivals = sum(len(times) - length in (0, 1) for length in lengths) > 1
            ends = np.cumsum([ref.shape[axis] for ref in refs])
            return [
                replace(
                    ref,
                    time_axis=axis,
                    axis_is_guessed=given is None and (rivals or axis > 0),
                    times=times.part(end - ref.shape[axis], end),
                )
                for ref, end in zip(refs, ends, strict=True)
            ]
    return None
