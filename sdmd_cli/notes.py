"""What a run has to tell its user that is not an error."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Note:
    """Something that was assumed or done. The text starts in lower case and has no full stop."""

    text: str


@dataclass(frozen=True)
class WarningNote(Note):
    """A note that the answer may be wrong. It is printed as a warning."""
