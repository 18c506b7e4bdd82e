"""Parsers of the options' values, and decorators that declare several options at once."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]
REGION = "Y0:Y1,X0:X1"


def stacked(*decorators: Decorator) -> Decorator:
    """Return one decorator that acts as if these were written above each other."""

    def decorate(command: Command) -> Command:
        for each in reversed(decorators):
            command = each(command)
        return command

    return decorate


def flags(table: dict[str, dict[str, Any]]) -> Decorator:
    """Declare an option for each name, from its arguments of `click.option` and any "short" form."""
    options = []
    for name, entry in table.items():
        settings = dict(entry)
        short = settings.pop("short", "").split()
        options.append(click.option("--" + name.replace("_", "-"), *short, **settings))
    return stacked(*options)


def grouped(name: str, table: dict[str, dict[str, Any]], build: Callable[[dict[str, Any]], Any]) -> Decorator:
    """Declare the options of `table`, and pass the command `name`, which `build` makes of those given."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gather(**values: Any) -> Any:
            given = {key: value for key in table if (value := values.pop(key)) is not None}
            return command(**{name: build(given)}, **values)

        return flags(table)(gather)

    return decorate


def assignments(key: Callable[[str], Any], example: str) -> Callable[..., dict[Any, float]]:
    """Return the callback that parses a repeated KEY=NUMBER into a dictionary. `key` converts each KEY."""

    def parse(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[Any, float]:
        found = {}
        for text in texts:
            left, _, right = text.partition("=")
            try:
                name, value = key(left.strip()), float(right)
            except ValueError:
                raise click.BadParameter(f"{text!r} is not {option.metavar}, as in {example}") from None
            if name in found:
                raise click.BadParameter(f"{name} is given twice")
            found[name] = value
        return found

    return parse


def number_list(context: click.Context, option: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, as in 5,25,100") from None


def number_or_text(context: click.Context, option: click.Parameter, text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def shape(context: click.Context, option: click.Parameter, text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    parts = [part.strip() for part in re.split("[,xX×]", text)]
    if len(parts) not in (2, 3) or not all(re.fullmatch("0{0,9}[1-9][0-9]{0,17}", part) for part in parts):
        raise click.BadParameter(f"{text!r} is not ROWS,COLUMNS or FRAMES,ROWS,COLUMNS, such as 512,512")
    return tuple(map(int, parts))
