"""Fills the reference pages from the program itself, so that they cannot fall behind it."""

import html
import inspect
import re
from itertools import groupby
from pathlib import Path
from typing import Any

import click
import griffe

from jaxcic.cli.main import cli

STUB = Path(__file__).parents[1] / "jaxcic" / "__init__.pyi"
# Each public name stands under the heading of its top folder or module.
HEADINGS = {
    "Calibration": ("fitting", "sampling", "likelihood", "batch"),
    "Data": ("params", "simulation", "histogram", "errors"),
    "Results": ("results",),
    "Science": ("science",),
    "Plots, reports and exports": ("report",),
}


def on_page_markdown(markdown: str, **_: Any) -> str:
    for marker, text in (("<!-- commands -->", commands), ("<!-- public names -->", public_names)):
        if marker in markdown:
            markdown = markdown.replace(marker, text())
    return markdown


def public_names() -> str:
    names = re.findall(r"^from \.([\w.]+) import (\w+) as", STUB.read_text("utf-8"), re.M)
    layers = {layer: heading for heading, group in HEADINGS.items() for layer in group}
    names.sort(key=lambda name: (list(layers).index(name[0].split(".")[0]), name[1] != "fit"))
    parts = []
    for heading, group in groupby(names, lambda name: layers[name[0].split(".")[0]]):
        parts += [f"## {heading}", *(f"::: jaxcic.{module}.{name}" for module, name in group)]
    return "\n\n".join(parts)


def commands() -> str:
    """A section for each command. Options that it shares with `fit` are only named."""
    root = click.Context(cli)
    contexts = {
        name: click.Context(cli.get_command(root, name), info_name=f"jaxcic {name}")
        for name in sorted(cli.list_commands(root), key=lambda name: name != "fit")
    }
    of_fit, parts = _options(contexts["fit"]), []
    for name, context in contexts.items():
        options = _options(context)
        shared = [] if name == "fit" else [each for each in options if each in of_fit]
        usage = " ".join([context.command_path, *context.command.collect_usage_pieces(context)])
        parts += [f"## {name}", f"```text\n{usage}\n```", _escaped(inspect.cleandoc(context.command.help))]
        if rows := [_row(*each) for each in options if each not in shared]:
            parts.append("\n".join(["| Option | Meaning |", "|---|---|", *rows]))
        if shared:
            flags = {flag.split()[0] for flag, _ in options}
            parts.append(_as_for_fit(shared, [each for each in of_fit if each[0].split()[0] not in flags]))
    return "\n\n".join(parts)


def _options(context: click.Context) -> list[tuple[str, str]]:
    options = (each for each in context.command.params if isinstance(each, click.Option))
    return [record for each in options if (record := each.get_help_record(context))]


def _as_for_fit(shared: list[tuple[str, str]], lacking: list[tuple[str, str]]) -> str:
    if not lacking:
        return "It takes the options of [fit](#fit) too."
    lead, named = "As for [fit](#fit):", shared
    if len(lacking) < len(shared) / 2:
        lead, named = "It takes the options of [fit](#fit) too, except", lacking
    return f"{lead} {', '.join(f'`{_long_name(flag)}`' for flag, _ in named)}."


def _long_name(flag: str) -> str:
    return next(word for word in flag.split() if word.startswith("--"))


def _row(flag: str, meaning: str) -> str:
    return f"| <code>{_escaped(flag)}</code> | {_escaped(meaning)} |"


def _escaped(text: str) -> str:
    return html.escape(text.replace("\b", ""), quote=False).replace("|", "&#124;").replace("[", "&#91;")


class SharedDescriptions(griffe.Extension):
    """Docstrings describe several arguments at once, as `a, b: …`, where Griffe would take `b` for a type."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^ +\w+(, \w+)+:",
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"),
                obj.docstring.value,
                flags=re.M,
            )
