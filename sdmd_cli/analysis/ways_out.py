"""The flags that help where the numerics, which know none, report a cause."""

import contextlib
from collections.abc import Iterator

from sdmd_cli.core.solve.rank import Cause, RankChoice, SolveError
from sdmd_cli.errors import RankError, SegmentError, UsageError

LOWER_RANK = "use --rank {most} or less"
# With the values that the error carries.
WAYS_OUT = {
    Cause.INPUTS_EXPLAIN_ALL: "check those of --control, or use --control none",
    Cause.CONSTANT: "run without --center",
    Cause.ABOVE_KEPT: LOWER_RANK + ", as the run had --max-rank {max_rank}",
    Cause.ABOVE_DATA: LOWER_RANK,
    Cause.ABOVE_TERMS: LOWER_RANK,
    Cause.ABOVE_LENGTH: LOWER_RANK,
    Cause.SHORT_RUNS: "give --method opt a --rank, or use --method tls",
    Cause.NO_COVARIANCES: "use --method ls",
    Cause.ABOVE_COVARIANCES: LOWER_RANK,
    Cause.SINGULAR: "use a lower --rank or --method ls",
    Cause.BASIS_FULL: "To use more, raise --max-rank",
    Cause.UNSHARED_MODES: "--method tls gives modes for all",
}


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Add to an error of the numerics the flags that get past it."""
    try:
        yield
    except SolveError as error:
        raise RankError(f"{error}; {WAYS_OUT[error.cause].format(**error.values)}") from None
    except SegmentError as error:
        raise UsageError(f"{error}; see --segment") from None


def rank_sentences(choice: RankChoice) -> list[str]:
    """Return why the rank was chosen, and the flag that lifts its limit, if there is one."""
    sentences = [choice.reason, WAYS_OUT[choice.caveat] if choice.caveat else ""]
    return [f"{each}." for each in sentences if each]
