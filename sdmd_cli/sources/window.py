"""Reading many steps at once where the layout makes few steps as costly as many."""

from typing import Any

import numpy as np

from sdmd_cli.core.arrays import Array
from sdmd_cli.sources.formats.boxes import StoredArray
from sdmd_cli.sources.selection import Box


class WindowedArray:
    """Holds up to `length` steps of each box, ending on a multiple of `alignment` if it can."""

    def __init__(
        self, array: StoredArray, time_axis: int, length: int, alignment: int, limit: int
    ) -> None:
        self._array, self._axis = array, time_axis
        self._length, self._alignment, self._limit = length, alignment, limit
        self._windows: dict[Box, tuple[range, Array]] = {}

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._array.dtype

    def read(self, box: Box, out: Array) -> None:
        steps, space = box[self._axis], box[: self._axis] + box[self._axis + 1 :]
        out = np.moveaxis(out, self._axis, 0)
        while steps:
            held, values = self._window(space, steps)
            first = held.index(steps[0])
            count = min(len(steps), len(held) - first)
            out[:count] = values[first : first + count]
            steps, out = steps[count:], out[count:]

    def _window(self, space: Box, steps: range) -> tuple[range, Array]:
        held, values = self._windows.pop(space, (range(0), None))
        if values is None:
            shape = (min(self._length, self._limit), *map(len, space))
            values = np.empty(shape, self.dtype.newbyteorder("="))
        if steps[0] not in held or held.step != steps.step:
            reach = steps[0] + len(values) * steps.step
            aligned = reach // self._alignment * self._alignment
            end = min(aligned if aligned > steps[0] else reach, self._limit)
            held = range(steps[0], end, steps.step)
            box = (*space[: self._axis], held, *space[self._axis :])
            self._array.read(box, np.moveaxis(values[: len(held)], 0, self._axis))
        self._windows[space] = held, values
        return held, values
