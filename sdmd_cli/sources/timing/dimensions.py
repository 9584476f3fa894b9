"""Which of a variable's dimensions is time, by its scales, labels and `coordinates`."""

from typing import NamedTuple

from sdmd_cli.sources.formats.reader import Reader
from sdmd_cli.sources.formats.tree import Variable
from sdmd_cli.sources.names import TIME_NAMES, leaf
from sdmd_cli.sources.timing.calendars import is_duration

LEAD_NAMES = ("step", "lead", "lead_time", "leadtime", "forecast_period", "prediction_timedelta")


class TimeDimension(NamedTuple):
    axis: int | None = None
    variable: Variable | None = None  # that holds the values
    issued: Variable | None = None  # if those are a forecast's steps: the time they count from


def time_dimension(reader: Reader, field: Variable) -> TimeDimension:
    """What CF or Dedalus metadata mark as time."""
    coordinates = _coordinates(reader, field)
    marked = [each for each in coordinates if _time_likeness(each[1]) > 0]
    # A scalar, such as a forecast's reference time, must not outrank a time axis.
    axis, variable = max(
        marked,
        key=lambda each: (each[0] is not None, each[1].size > 1, _time_likeness(each[1])),
        default=(None, None),
    )
    if variable is None or variable.size == 1:
        for lead_axis, lead in coordinates:
            if lead_axis is not None and lead.size > 1 and _is_lead(lead):
                return TimeDimension(lead_axis, lead, variable)
            if variable and lead.size == 1 and _is_lead(lead) and not _is_valid_time(variable):
                return TimeDimension(axis, lead, variable)
    if variable is None:
        names = field.dimension_names()
        axis = next((axis for axis, name in enumerate(names) if name in TIME_NAMES), None)
    return TimeDimension(axis, variable)


def _coordinates(reader: Reader, field: Variable) -> list[tuple[int | None, Variable]]:
    """Each with the axis that it runs along, if that is known."""
    scales = field.scales()
    found: list[tuple[int | None, Variable]] = [
        (axis, scale) for axis, attached in enumerate(scales) for scale in attached
    ]
    for name in field.text("coordinates").split():
        # CF has a bare name looked for in the groups above, too.
        heights = range(1 if "/" in name else field.name.count("/"))
        above = (reader.root.get(f"{field.name.rsplit('/', n + 1)[0]}/{name}") for n in heights[1:])
        variable = reader.beside(field, name) or next(filter(None, above), None)
        if isinstance(variable, Variable) and len(variable.shape) <= 1:
            own = [scale for attached in variable.scales() for scale in attached]
            axes = [axis for axis, attached in enumerate(scales) if own and own[0] in attached]
            found.append((axes[0] if axes else None, variable))
    return found


def _time_likeness(variable: Variable) -> int:
    name = leaf(variable.name)
    named = name != "T" and name.lower() in TIME_NAMES
    marked = variable.text("axis") == "T" or variable.text("standard_name") == "time"
    dated = " since " in variable.text("units")
    if variable.is_placeholder():
        return int(named)
    # In a forecast, `time` is when it was issued.
    return 8 * dated + 4 * marked + 2 * named + 5 * (name == "valid_time")


def _is_valid_time(variable: Variable) -> bool:
    return leaf(variable.name) == "valid_time" or variable.text("standard_name") == "time"


def _is_lead(variable: Variable) -> bool:
    words = (leaf(variable.name).lower(), variable.text("standard_name"))
    return any(word in LEAD_NAMES for word in words) and is_duration(variable.text("units"))
