"""The reference of the commands, from the texts that ``--help`` prints."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import click

from qbox_jax.cli import main

PAGE = "reference/commands.md"


def write(docs: Path) -> list[str]:
    """Returns the new page."""
    root = click.Context(main, info_name="qbox-jax")
    parts = [
        "# Options of the commands",
        "This is what `qbox-jax COMMAND --help` prints. [Commands](../commands.md) has the exit "
        "status and the JSON keys.",
    ]
    for name, command in sorted(main.commands.items()):
        parts += [f"## {name}", *_section(click.Context(command, root, name))]
    (docs / PAGE).parent.mkdir(exist_ok=True)
    (docs / PAGE).write_text("\n\n".join(parts) + "\n", "utf-8")
    return [PAGE]


def _section(context: click.Context) -> Iterator[str]:
    command = context.command
    yield f"`{context.command_path} {' '.join(command.collect_usage_pieces(context))}`"
    yield from _paragraphs(command.help)
    records = filter(None, (option.get_help_record(context) for option in command.params))
    rows = (f"| `{flags}` | {_prose(text)} |" for flags, text in records)
    yield "\n".join(
        ['<div class="options" markdown>\n', "| Option | Meaning |", "|---|---|", *rows]
    )
    yield "</div>"
    yield from _paragraphs(command.epilog)


def _paragraphs(text: str | None) -> Iterator[str]:
    for paragraph in inspect.cleandoc(text or "").split("\n\n"):
        if paragraph.startswith("\b"):  # click's mark for lines that stay as they are: examples
            _, _title, lines = paragraph.split("\n", 2)
            yield f"```sh\n{textwrap.dedent(lines)}\n```"
        else:
            yield _prose(paragraph)


def _prose(text: str) -> str:
    """Plain text as Markdown, with the flags as code."""
    text = re.sub(r"[\\`*_|\[\]]", r"\\\g<0>", text).replace("<", "&lt;")
    return re.sub(r"--[a-z][a-z0-9-]*", r"`\g<0>`", text)
