"""The line that tells the user what is about to be read."""

from math import isclose

from sdmd_cli.sources.protocol import Contents

# A --dt that agrees with the stored one to about single precision does not replace it.
SAME_DT_TOLERANCE = 1e-6


def reading_summary(contents: Contents, given_dt: float | None) -> str:
    """Describe a source in one line: its snapshots, their shape, and where dt comes from."""
    shapes = " + ".join(" × ".join(map(str, field.shape)) or "1" for field in contents.fields)
    count = "snapshots" if contents.n_snapshots is None else f"{contents.n_snapshots:,} snapshots"
    if contents.paired:
        count += " in pairs"
    elif len(contents.breaks):
        count += f" in {len(contents.breaks) + 1} trajectories"
    kind = "complex values" if contents.dtype.kind == "c" else "values"
    return f"{contents.label}: {count} of {shapes} {kind}, {_describe_dt(contents, given_dt)}"


def _describe_dt(contents: Contents, given_dt: float | None) -> str:
    stored = f"{contents.dt or 0:.10g} {contents.time_unit}".rstrip()
    if not given_dt:
        return f"dt {stored} from {contents.dt_origin}" if contents.dt else "dt unknown"
    text = f"dt {given_dt:.10g} from the command line"
    if contents.dt and not isclose(contents.dt, given_dt, rel_tol=SAME_DT_TOLERANCE):
        text += f" in place of the stored {stored}"
    return text
