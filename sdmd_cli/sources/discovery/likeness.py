"""Later files of a field have to be on the first one's points, and in its units."""

from sdmd_cli.errors import SdmdError
from sdmd_cli.notes import Caution, Note
from sdmd_cli.sources.formats.named_axes import REORDER, axes_of, difference
from sdmd_cli.sources.formats.refs import ArrayRef
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.protocol import ReadOptions


class Likeness:
    """What the first file says of a field's axes and units."""

    def __init__(self, variable: Variable, ref: ArrayRef, options: ReadOptions) -> None:
        given = [options.time_axis, options.trajectory_axis]
        self._not_space = [ref.time_axis, ref.trajectory_axis]
        self._not_space += [axis % max(len(ref.shape), 1) for axis in given if axis is not None]
        self._label, self._units = ref.label, variable.text("units")
        self._axes = [] if ref.part else axes_of(variable, self._not_space)
        self._said: dict[str, Note] = {}

    def check(self, variable: Variable, ref: ArrayRef) -> list[Note]:
        """Other coordinates are only warned of, as a window may move with a wave."""
        notes = []
        if self._units and (units := variable.text("units")) not in ("", self._units):
            text = f"is in {units}, and {self._label} in {self._units}; sdmd does not convert them"
            notes.append(self._once("units", f"{ref.label} {text}"))
        if not any(axis.name or axis.positions is not None for axis in self._axes):
            return notes
        found = difference(self._axes, axes_of(variable, [*self._not_space, ref.time_axis]))
        if found and found.is_reordering:
            raise SdmdError(
                f"{ref.label} {found.text}, unlike {self._label}, so their values would be joined "
                f"at the wrong points; write them alike, {REORDER}"
            )
        if found:
            text = f"{found.text} than {self._label}; their points are joined by their indices"
            notes.append(self._once("coordinates", f"{ref.label} {text}"))
        return notes

    def _once(self, kind: str, text: str) -> Note:
        """Equal notes are said once."""
        return self._said.setdefault(kind, Caution(text))
