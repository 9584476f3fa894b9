"""sdmd pod: write the POD modes and their coefficients."""

from pathlib import Path

from sdmd_cli.analysis.mode_files import save_modes
from sdmd_cli.analysis.outputs import warn_of_other_formats
from sdmd_cli.analysis.pod import compute_pod
from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.console import Console, percent_text


def write_pod(run: StoredRun, output: Path, overwrite: bool, console: Console) -> None:
    warn_of_other_formats(output, console)
    pod = compute_pod(run)
    save_modes(output, run, pod, overwrite)
    about = " about their mean" if run.metadata.solving.center else ""
    console.say(
        f"{len(pod.modes)} modes capture {percent_text(pod.attributes['captured_energy'])} of the "
        f"energy of {len(pod.arrays['snapshots']):,} snapshots{about}."
    )
