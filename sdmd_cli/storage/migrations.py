"""The one place where the checkpoints of earlier format versions are brought up to date."""

from collections.abc import Callable
from typing import Any

Header = dict[str, Any]


def _add_history(header: Header) -> None:
    """Upgrade to version 2, which has the history and the solving options that use it."""
    run = header["run"]
    run.update(history_bound=0, why_no_history="format 1", is_uneven=False)
    run["settings"]["reading"].update(may_be_uneven=False)
    run["placement"].update(archive_length=None)
    run["solving"].update(exact=False, delays=run["settings"]["delays"], window=[None, None])
    run["solving"].update(drop=[], amplitudes="first", control="")


def _add_formats(header: Header) -> None:
    """Upgrade to version 3, for Zarr and VTK inputs, CF output, single precision and Python."""
    header["run"].update(has_ended_trajectory=False, time_origin="", calendar="")
    for field in header["run"]["fields"]:
        field["labels"] = {"units": "", "dimensions": [], "coordinates": []}
    header["run"]["settings"]["reading"].update(accept_fill=False, precision="double")


def _add_sketch(header: Header) -> None:
    """Upgrade to version 4, which has a sketch of each snapshot beside its coordinates."""
    header["run"].update(sketch_size=0, why_no_sketch="format 3")


# Entry i changes a header of version i + 1, in place, into one of the next version.
STEPS: list[Callable[[Header], None]] = [_add_history, _add_formats, _add_sketch]
FORMAT_VERSION = len(STEPS) + 1


def upgrade(header: Header) -> None:
    """Bring a header up to the present version, in memory: the file stays until it is saved."""
    for step in STEPS[header["format_version"] - 1 :]:
        step(header)
