"""The solving options, apart from the numerics so that `--help` need not load NumPy."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from numbers import Integral
from typing import Any, Literal, Self

from sdmd_cli.errors import UsageError

RankRequest = int | Literal["auto", "all"]
# From a snapshot's number up to, not including, another; None is the end of the record.
Span = tuple[int | None, int | None]
AMPLITUDES = ["first", "optimal"]
# The tapers of SPOD, each a − (1 − a) cos(2π t / length), by their a.
TAPERS = {"hann": 0.5, "hamming": 0.54, "boxcar": 1.0}


class Method(StrEnum):
    LEAST_SQUARES = "ls"
    TOTAL_LEAST_SQUARES = "tls"
    FORWARD_BACKWARD = "fb"
    OPTIMIZED = "opt"
    SUBSPACE = "subspace"


METHODS = [method.value for method in Method]
WITHOUT_A_MAP = (Method.OPTIMIZED, Method.SUBSPACE)  # these work on the history


@dataclass(frozen=True)
class Overrides:
    """The options that a command or a call gives anew for a run. None keeps the run's own."""

    rank: RankRequest | None = None
    energy: float | None = None
    method: str | None = None
    center: bool | None = None
    exact: bool | None = None
    delays: int | None = None
    window: Span | None = None
    drop: tuple[Span, ...] | None = None
    amplitudes: str | None = None
    control: str | None = None
    dt: float | None = None
    memory: int | None = None


@dataclass(frozen=True)
class SolveOptions:
    """The choices that can be changed after a run."""

    rank: RankRequest = "auto"
    energy: float | None = None
    method: str = "ls"
    center: bool = False
    exact: bool = False
    delays: int = 0
    window: Span = (None, None)
    drop: tuple[Span, ...] = ()
    amplitudes: str = "first"
    control: str = ""  # FILE[:DATASET]; the checkpoint holds its values

    def __post_init__(self) -> None:
        if self.rank not in ("auto", "all") and not (
            isinstance(self.rank, Integral) and int(self.rank) > 0
        ):
            raise UsageError(f"rank must be a positive integer, 'auto' or 'all', not {self.rank!r}")
        if self.energy is not None and not 0 < self.energy <= 1:
            raise UsageError(f"energy must be a fraction above 0 and up to 1, not {self.energy}")
        if self.energy is not None and self.rank != "auto":
            raise UsageError("--rank and --energy both choose the rank; give one of them")
        if self.method not in METHODS:
            raise UsageError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")

        if self.method in WITHOUT_A_MAP and (self.delays or self.exact or self.control):
            flag = "--delays" if self.delays else "--exact" if self.exact else "--control"
            raise UsageError(
                f"--method {self.method} fits no map between snapshots, so {flag} has no meaning "
                "for it; leave that out, or use --method ls"
            )

    def needing_history(self, streamed_delays: int) -> list[str]:
        """Return the flags of those options for which the factor is not enough."""
        needs = {
            f"--method {self.method}": self.method in WITHOUT_A_MAP,
            "--delays": self.delays != streamed_delays,
            "--window": self.window != (None, None),
            "--drop": self.drop,
            "--amplitudes optimal": self.amplitudes == "optimal",
            "--control": self.control,
        }
        return [flag for flag, is_used in needs.items() if is_used]

    def flags_for(self, other: "SolveOptions") -> list[str]:
        """Return the command line's words that change these options into `other`."""
        words = {
            "method": ["--method", other.method],
            "rank": ["--rank", str(other.rank)] if other.energy is None else [],
            "energy": ["--energy", repr(other.energy)]
            if other.energy
            else ["--rank", str(other.rank)],
            "center": ["--center" if other.center else "--no-center"],
            "exact": ["--exact" if other.exact else "--no-exact"],
            "delays": ["--delays", str(other.delays)],
            "window": ["--window", span_text(*other.window)],
            "drop": ["--drop", drop_text(other.drop) or "none"],
            "amplitudes": ["--amplitudes", other.amplitudes],
            "control": ["--control", other.control or "none"],
        }
        differing = (
            f.name for f in fields(self) if getattr(self, f.name) != getattr(other, f.name)
        )
        return [word for name in differing for word in words[name]]

    def changed(self, overrides: Overrides) -> Self:
        """Return these options with the overrides applied."""
        values = {each.name: getattr(overrides, each.name) for each in fields(self)}
        given: dict[str, Any] = {name: value for name, value in values.items() if value is not None}
        if given.keys() & {"rank", "energy"}:
            given = {"rank": "auto", "energy": None} | given
        if given.get("method") in WITHOUT_A_MAP:
            given = {"delays": 0, "exact": False} | given
        return replace(self, **given)


def span_text(start: int | None, stop: int | None) -> str:
    """Return a span as --window takes it."""
    return ":".join("" if end is None else str(end) for end in (start, stop))


def drop_text(spans: Iterable[Span]) -> str:
    """Return spans as --drop takes them."""
    return ",".join(str(a) if a is not None and b == a + 1 else span_text(a, b) for a, b in spans)


def parse_window(text: str) -> Span:
    match = re.fullmatch(r"\s*([0-9]{0,15})\s*:\s*([0-9]{0,15})\s*", text.replace("all", ":"))
    start, stop = (int(end) if end else None for end in match.groups()) if match else (0, 0)
    if stop is not None and stop <= (start or 0):
        raise ValueError("write it as A:B, A: or :B, for the snapshots from A up to before B")
    return start, stop


def parse_drop(text: str) -> tuple[Span, ...]:
    try:
        words = [] if text.lower() == "none" else text.removesuffix(",").split(",")
        return tuple(parse_window(w if ":" in w else f"{w}:{int(w) + 1}") for w in words)
    except ValueError:
        raise ValueError(
            "write snapshots and ranges like 40,70:72 (40, 70 and 71), or none"
        ) from None
