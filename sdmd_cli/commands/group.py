"""The group of commands, in the order in which they are used."""

import os

import click

from sdmd_cli import __version__
from sdmd_cli.commands import (
    export,
    info,
    merge,
    plot,
    pod,
    project,
    reconstruct,
    resume,
    run,
    spectrum,
    spod,
    tones,
)
from sdmd_cli.quoting import quoted
from sdmd_cli.stopping import release_signals


class _InOrderOfUse(click.Group):
    """A group that keeps its commands' order, and suggests a command when given only a path."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Find the command that `args` name; if they start with a path, suggest one."""
        word = args[0]
        is_a_path = word == "-" or os.path.lexists(word) or any(mark in word for mark in "./*")
        if word not in self.commands and is_a_path and not ctx.resilient_parsing:
            verb = "spectrum" if word.rstrip("/").endswith(".sdmd") else "run"
            ctx.fail(f"{word} is no command. Did you mean: sdmd {verb} {quoted(*args)}")
        return super().resolve_command(ctx, args)


@click.group(
    cls=_InOrderOfUse,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="sdmd")
@click.pass_context
def cli(context: click.Context) -> None:
    """Dynamic mode decomposition of snapshot archives too large for memory.

    \b
      sdmd info data.h5           how it would be read
      sdmd run data.h5            one pass; results in data.sdmd/
      sdmd tones                  what is really in the record
      sdmd spectrum --rank 10     solve again, without reading
      sdmd plot                   a figure of the leading modes
    """
    if context.invoked_subcommand not in ("run", "resume"):  # these first set their handlers
        release_signals()


for _module in (
    run,
    resume,
    spectrum,
    tones,
    info,
    merge,
    pod,
    spod,
    project,
    reconstruct,
    plot,
    export,
):
    cli.add_command(_module.command)
