"""sdmd pod: write the POD modes and their coefficients."""

from sdmd_cli.analysis.history import note_on_compression
from sdmd_cli.analysis.pod import load_pod_history, pod_decomposition
from sdmd_cli.analysis.result import StoredRun
from sdmd_cli.analysis.saving import ModeOutput
from sdmd_cli.console import Console, percent_text


def write_pod(run: StoredRun, output: ModeOutput, console: Console) -> None:
    history = load_pod_history(run)
    if note := note_on_compression(run, history, "the modes lack"):
        console.note(note)
    pod = output.save(run, pod_decomposition(run, history), console)
    about = " about their mean" if run.metadata.solving.center else ""
    console.say(
        f"{len(pod.modes)} modes capture {percent_text(pod.attributes['captured_energy'])} of the "
        f"energy of {len(history):,} snapshots{about}."
    )
