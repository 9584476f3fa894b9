"""The one place where the checkpoints of earlier format versions are brought up to date."""

from collections.abc import Callable
from typing import Any

Header = dict[str, Any]

# Entry i changes a header of version i + 1, in place, into one of the next version.
STEPS: list[Callable[[Header], None]] = []
FORMAT_VERSION = len(STEPS) + 1


def upgrade(header: Header) -> None:
    """In memory only: the file stays as it is until its run is saved again."""
    for step in STEPS[header["format_version"] - 1 :]:
        step(header)
