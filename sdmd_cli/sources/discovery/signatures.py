"""What each of a field's many arrays says of its units and axes, at little cost."""

import zlib
from collections.abc import Hashable

import numpy as np

from sdmd_cli.sources.formats.named_axes import MAX_POSITIONS, Signature, axes_of
from sdmd_cli.sources.formats.reader import ArrayRef
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.protocol import ReadOptions

# A window that moves has other coordinates in every file, and a few are enough to say so.
MAX_DISTINCT, MAX_BYTES = 64, 16 << 20


class Signatures:
    """Arrays that say the same share one `Signature`."""

    def __init__(self, options: ReadOptions) -> None:
        self._options, self._n_bytes = options, 0
        self._known: dict[Hashable, Signature] = {}
        self.is_wanted = True

    def of(self, variable: Variable, ref: ArrayRef) -> Signature | None:
        if ref.part:
            return None
        not_space, units = self._not_space(ref), variable.text("units")
        scales = variable.scales()
        if not (self._known or units or any(scales) or any(variable.dimension_names())):
            self.is_wanted = False  # where the first array says nothing, the rest are spared
            return None
        key = (
            units,
            *variable.dimension_names(),
            *(
                (number, each.name, number in not_space or _digest(each))
                for number, attached in enumerate(scales)
                for each in attached
            ),
        )
        if key not in self._known:
            axes = axes_of(variable, not_space)
            self._known[key] = Signature(units, axes)
            self._n_bytes += sum(a.positions.nbytes for a in axes if a.positions is not None)
            self.is_wanted = len(self._known) < MAX_DISTINCT and self._n_bytes < MAX_BYTES
        return self._known[key]

    def _not_space(self, ref: ArrayRef) -> list[int | None]:
        options, count = self._options, max(len(ref.shape), 1)
        given = (options.time_axis, options.trajectory_axis)
        return [ref.time_axis, ref.trajectory_axis, *(a % count for a in given if a is not None)]


def _digest(scale: Variable) -> Hashable:
    if not 1 < scale.size <= MAX_POSITIONS or scale.is_placeholder():
        return None
    if scale.is_real:
        return zlib.crc32(np.ascontiguousarray(scale.values()).tobytes())
    return hash(tuple(scale.texts() or ()))
