"""The command `sdmd info`."""

import json
from pathlib import Path
from typing import Any

import click

from sdmd_cli.commands import options as shared
from sdmd_cli.console import bytes_text
from sdmd_cli.errors import retried_if_stale
from sdmd_cli.notes import WarningNote


@click.command("info", cls=shared.SectionedCommand)
@click.argument("inputs", nargs=-1, type=shared.LOCATION, metavar="[INPUT...]")
@shared.general("--json", "as_json", is_flag=True, help="Print one JSON object.")
@shared.messages
@shared.reading
@shared.state
@shared.rank
@shared.delays
@shared.resources
@retried_if_stale
def command(**options: Any) -> None:
    """Show how run would read this; or a checkpoint's state.

    Reads the metadata, and the first and last snapshot. Given a result directory or a checkpoint,
    it verifies every checksum and says how far the run has come. The default is the newest *.sdmd.

    \b
      sdmd info data.h5 -d u --max-rank 100
      sdmd info data.sdmd --json
    """
    from sdmd_cli.commands.printing import emit
    from sdmd_cli.job.info import inspect_inputs, inspect_result, is_result
    from sdmd_cli.run.resources.plan import Resources

    console, resources = shared.console_from(options), shared.build(Resources, options)
    first, *others = options["inputs"] or [None]
    if first is None or (not (others or options["datasets"]) and is_result(first)):
        facts = inspect_result(Path(first) if first else None, console)
    else:
        settings = shared.settings_from(options)
        facts = inspect_inputs(settings, options["dt"], options["rank"], resources)
    notes = facts["notes"]
    facts["notes"] = [f"warning: {n.text}" if isinstance(n, WarningNote) else n.text for n in notes]
    emit(json.dumps(facts, indent=1) + "\n" if options["as_json"] else _as_text(facts))
    for note in notes:
        console.tell(note)


def _as_text(facts: dict[str, Any]) -> str:
    """Lay out the facts about an input or a checkpoint as a table of two columns."""
    rows = {"input": facts["input"]}
    if "checkpoint" in facts:
        rows["checkpoint"] = f"{facts['checkpoint']}, checksums verified"
        rows["state"] = (
            "finished" if facts["complete"] else f"next is snapshot {facts['next_snapshot']}"
        )
        rows["precision"] = facts["settings"]["reading"]["precision"]
        history = facts["history_bytes"]
        rows["history"] = "none" if history is None else bytes_text(history)
        if facts["sketch_size"]:
            rows["history"] += f", and a sketch of {facts['sketch_size']} sums"
    rows["snapshots"] = "as many as come"
    if facts["n_snapshots"] is not None:
        rows["snapshots"] = f"{facts['n_snapshots']:,} ({facts['n_pairs']:,} pairs)"
    shapes = (f"{name} {tuple(shape)}" for name, shape in facts["fields"].items())
    rows["fields"] = ", ".join(shapes) + (", complex" if facts["complex"] else "")
    rows["points"] = f"{facts['n_points']:,}"
    rows["points"] += f", of which {facts['n_masked']:,} masked" if facts["n_masked"] else ""
    rows["dt"] = "unknown; give --dt"
    if facts["dt"]:
        origin = f" from {facts['dt_origin']}" if facts.get("dt_origin") else ""
        rows["dt"] = f"{facts['dt']:.10g} {facts['time_unit']}".strip() + origin
    blocks = f", in blocks of {facts['block_size']}" if facts["block_size"] else ""
    rows["memory"] = (
        f"{bytes_text(facts['memory_bytes'])} at --max-rank {facts['max_rank'] or 'none'}{blocks}"
    )
    if facts.get("basis"):
        rows["disk"] = f"up to {bytes_text(facts['disk_bytes'])}"
        reads = facts["archive_reads"]
        rows["archive"] = "read " + {1: "once", 2: "twice"}.get(reads, f"about {reads} times")
    if facts.get("basis") == "disk":
        rows["memory"] += "; the basis is kept on disk"
        rows["disk"] += f", of which {bytes_text(facts['scratch_bytes'])} for scratch files"
    return "".join(f"{name:<11}{text}\n" for name, text in rows.items())
