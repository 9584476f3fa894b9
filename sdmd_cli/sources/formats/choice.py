"""`--dataset` among the fields that a file declares, and the errors of any choice of fields."""

import re
from collections.abc import Sequence

from sdmd_cli.errors import SdmdError, UsageError
from sdmd_cli.notes import Note, WarningNote
from sdmd_cli.quoting import quoted
from sdmd_cli.sources.names import listing, shared_pattern


class NoFieldError(SdmdError):
    """A file holds no field, or not the one asked for. In a directory it is passed over."""


def choice_needed(label: str, fields: Sequence[str]) -> SdmdError:
    """Return the error for a file with several fields, when --dataset names none."""
    return SdmdError(
        f"{label} holds several fields: {listing(fields, 30)}. Choose one with "
        f"--dataset {quoted(fields[0])}, or repeat --dataset to stack several"
    )


def numbered_fields(path: str, fields: Sequence[str], may_be_steps: bool) -> SdmdError:
    """Return the error for numbered datasets in every file, which may be steps or fields."""
    fields = [name.removeprefix("/") for name in fields]
    if not may_be_steps:
        return choice_needed(path, fields)
    return SdmdError(
        f"{path} holds {listing(fields, 5)}, as do all the other files. If they are steps, give "
        f"--dataset {quoted(shared_pattern(fields))}; if they are several fields, name each "
        "that you want with --dataset"
    )


def taken_as(numbered: Sequence[str], are_fields: bool) -> Note:
    """Return the warning that numbered datasets were taken as fields, or as steps."""
    start = f"every file has {listing(numbered, 3)}, which are taken as"
    if are_fields:
        return WarningNote(f"{start} fields at the file's one time, and stacked")
    return WarningNote(f"{start} steps; if they are fields, name each with --dataset")


def choose_fields(path: str, available: list[str], wanted: tuple[str, ...]) -> list[str]:
    """Return the fields that the names or patterns mean; with none given, the only one."""
    if not wanted and len(available) > 1:
        raise choice_needed(path, available)
    chosen = []
    for name in wanted or available:
        pattern = re.compile(".*".join(map(re.escape, name.split("*"))))
        matching = [name] if name in available else list(filter(pattern.fullmatch, available))
        if not matching:
            raise SdmdError(f"{path} has no field {name!r}; it holds {listing(available)}")
        chosen += matching
    if len(set(chosen)) < len(chosen):
        raise UsageError(f"--dataset names a field of {path} twice")
    return chosen
