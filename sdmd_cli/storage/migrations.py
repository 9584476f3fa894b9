"""The one place where the checkpoints of earlier format versions are brought up to date."""

from collections.abc import Callable
from typing import Any

Header = dict[str, Any]


def _add_history(header: Header) -> None:
    """Version 2 has the history, and the solving options that use it."""
    run = header["run"]
    run.update(history_bound=0, why_no_history="format 1", is_uneven=False)
    run["settings"]["reading"].update(may_be_uneven=False)
    run["placement"].update(archive_length=None)
    run["solving"].update(exact=False, delays=run["settings"]["delays"], window=[None, None])
    run["solving"].update(drop=[], amplitudes="first", control="")


def _add_formats(header: Header) -> None:
    """Version 3 has what Zarr and VTK inputs, CF output, single precision and Python need."""
    header["run"].update(has_ended_trajectory=False, time_origin="", calendar="")
    for field in header["run"]["fields"]:
        field["labels"] = {"units": "", "dimensions": [], "coordinates": []}
    header["run"]["settings"]["reading"].update(accept_fill=False, precision="double")


# Entry i changes a header of version i + 1, in place, into one of the next version.
STEPS: list[Callable[[Header], None]] = [_add_history, _add_formats]
FORMAT_VERSION = len(STEPS) + 1


def upgrade(header: Header) -> None:
    """In memory only: the file stays as it is until its run is saved again."""
    for step in STEPS[header["format_version"] - 1 :]:
        step(header)
