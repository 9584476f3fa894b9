"""The warning for a run in single precision on data that hold more."""

from dataclasses import replace

import numpy as np

from sdmd_cli.core.arrays import energy, triangular_factor
from sdmd_cli.core.solve.diagnosis import (
    SAMPLED_SNAPSHOTS,
    has_nothing_below,
    loss_text,
    reaches_rounding,
)
from sdmd_cli.core.stream.factor import Factor
from sdmd_cli.run.saved.metadata import StreamOptions
from sdmd_cli.sources.chunk_layout import Pieces
from sdmd_cli.sources.factory import open_source
from sdmd_cli.sources.protocol import Contents

VALUES_AT_ONCE = 1 << 20
SMALLEST_VALUE = 1e-33  # times the rounding of single precision, that is subnormal
AGAIN = "run again with --precision double --overwrite"


def precision_warning(
    settings: StreamOptions, contents: Contents, factor: Factor, pieces: Pieces
) -> str:
    """Return a warning if single precision has lost what the data hold, else an empty text.

    Clean data of low rank lose nothing. To tell, a few snapshots are read again in double.
    """
    reading = settings.reading
    if reading.precision != "single":
        return ""
    if energy(factor.pod) < SMALLEST_VALUE**2 * factor.n_snapshots * factor.n_points:
        return (
            f"single precision loses digits of values below {SMALLEST_VALUE:g} like these; {AGAIN}"
        )
    if not (contents.loses_digits and reaches_rounding(factor, settings.max_rank)):
        return ""
    if contents.n_snapshots is not None:
        source = open_source(replace(reading, precision="double", dt_is_given=True))
        sampled = range(0, factor.n_snapshots, -(-factor.n_snapshots // SAMPLED_SNAPSHOTS))
        pieces = Pieces(
            len(sampled), max(pieces.values // 4, VALUES_AT_ONCE), source.chunk_layout()
        )
        root = np.zeros((0, len(sampled)))
        for _, _, values in pieces.read(source, sampled, range(contents.n_points)):
            root = triangular_factor(np.vstack([root, np.nan_to_num(values.T, posinf=0, neginf=0)]))
        if has_nothing_below(root, source.contents.precision):
            return ""
    return loss_text(AGAIN)
