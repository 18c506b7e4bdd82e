"""How an option is declared, and the parsers that turn its text into a value."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

Parser = Callable[[str], Any]
EXISTING_FILE = click.Path(exists=True, dir_okay=False)


class Option(click.Option):
    """An option that is declared as its help shows it, such as "--gain G" or "-v --verbose".

    `name` is the command's argument, where that differs from the flag.
    """

    def __init__(self, usage: str, help: str = "", name: str | None = None, **settings: Any) -> None:
        flags = [word for word in usage.split() if word.startswith("-")]
        metavar = next((word for word in usage.split() if word not in flags), None)
        names = [*flags, name] if name else flags
        super().__init__(names, help=help, metavar=metavar, show_default=True, **settings)


def parser_of(form: str) -> Callable[[Parser], Parser]:
    """Make a function serve as an option's `type`. Its ValueError tells the user to write `form`."""

    def decorate(parse: Parser) -> Parser:
        @functools.wraps(parse)
        def checked(text: str) -> Any:
            try:
                return parse(text)
            except ValueError:
                raise click.BadParameter(f"{text!r} is not {form}") from None

        return checked

    return decorate


@parser_of("a list of numbers, as in 5,25,100")
def number_list(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


@parser_of("LO:HI, as in 190:340, -100: or :5000")
def value_range(text: str) -> tuple[float | None, float | None]:
    low, high = (float(part) if part.strip() else None for part in text.split(":"))
    return low, high


@parser_of("START:STOP or START:STOP:STEP, such as 0:10 or 1::2")
def frame_slice(text: str) -> slice:
    if not re.fullmatch(r"(-?[0-9]{1,18})?:(-?[0-9]{1,18})?(:([1-9][0-9]{0,17})?)?", text):
        raise ValueError(text)
    return slice(*(int(part) if part else None for part in text.split(":")))


@parser_of("ROWS,COLUMNS or FRAMES,ROWS,COLUMNS, such as 512,512")
def shape(text: str) -> tuple[int, ...]:
    lengths = tuple(map(int, re.split("[,xX×]", text)))
    if len(lengths) not in (2, 3) or not all(0 < length < 10**18 for length in lengths):
        raise ValueError(text)
    return lengths


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@parser_of("a number or a file")
def number_or_file(text: str) -> float | str:
    value = number_or_text(text)
    if isinstance(value, str) and not Path(value).is_file():
        raise ValueError(text)
    return value


def assignments(key: Parser, example: str) -> Callable[..., dict[Any, float]]:
    """Return the callback that parses a repeated KEY=NUMBER into a dictionary. `key` converts each KEY."""

    def parse(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> dict[Any, float]:
        values = {}
        for text in texts:
            key_text, _, number = text.partition("=")
            try:
                name, value = key(key_text.strip()), float(number)
            except ValueError:
                raise click.BadParameter(f"{text!r} is not {option.metavar}, as in {example}") from None
            if name in values:
                raise click.BadParameter(f"{name} is given twice")
            values[name] = value
        return values

    return parse
