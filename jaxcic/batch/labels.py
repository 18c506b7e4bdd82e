"""The labels that a file's header adds to its row of a campaign's table: settings, time and keywords."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import fmean
from typing import Any

from jaxcic.batch.recipe import Recipe
from jaxcic.histogram.counts import header_value
from jaxcic.histogram.storage import load
from jaxcic.readers import open_source
from jaxcic.readers.agreement import APPLIED_GAIN_TOLERANCE
from jaxcic.readers.counts import is_saved
from jaxcic.readers.keywords import as_number
from jaxcic.readers.source import Source

Row = dict[str, Any]  # JSON values by column.

# The table's columns, and their names in `Camera`.
_SETTINGS = {"commanded_gain": "gain"} | {name: name for name in ("exposure", "amplifier", "temperature")}
CAMERA_COLUMNS = ("camera", *_SETTINGS)
# In order of preference. Andor's FRAME is the exposure's start, and DATE is when the file was written.
_TIME_KEYS = ("date-obs", "date-beg", "mjd-obs", "datetime", "frame", "date and time", "time", "date")
_DATE = re.compile(
    r"(\d{4})[-:/](\d\d)[-:/](\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?) ?(Z|[+-]\d\d:?\d\d)?)?"
)
_MJD_ZERO = datetime(1858, 11, 17)
_LARGEST_EXACT_INTEGER = 2**53  # In a column of floats.


def column_of(key: str) -> str:
    """Return the column that holds a key of `--group-by` or `--header`."""
    return key if key in CAMERA_COLUMNS else f"header_{key}"


def read_labels(path: Path, recipe: Recipe) -> Row:
    if is_saved(path):  # The file is a histogram that jaxcic saved.
        saved = load(path)
        settings = {column: header_value(saved, name) for column, name in _SETTINGS.items()}
        # Older files lack `frames_read`. `counts` has a row for each frame, or for each brightness level.
        frames = len(saved.counts if saved.levels is None else saved.levels.frame_bias)
        return settings | {"frames": saved.frames_read or frames}
    return source_labels(open_source(path, recipe.read_options), recipe)


def source_labels(source: Source, recipe: Recipe) -> Row:
    header = {key.casefold(): value for key, value in source.header.items()}
    settings = {column: getattr(source.camera, name) for column, name in _SETTINGS.items()}
    asked = {
        column_of(key): _number_or_text(source.header.get(key, header.get(key.casefold())))
        for key in recipe.header
    }
    return asked | {
        **{column: setting and setting.value for column, setting in settings.items()},
        "camera": source.camera.name,
        "frames": source.shape[0] if source.table is None else None,  # A `table` is a histogram.
        "time": header_time(header),
    }


def shared_labels(members: Sequence[Row]) -> Row:
    """Return the values that all of a group's files agree on, its earliest time and its mean temperature."""
    columns: dict[str, list[Any]] = {name: [row.get(name) for row in members] for name in members[0]}
    shared = {name: values[0] if len(set(values)) == 1 else None for name, values in columns.items()}
    if len(set(degrees := columns["temperature"])) > 1 and None not in degrees:
        shared["temperature"] = fmean(degrees)
    if len(set(gains := columns["commanded_gain"])) > 1 and all(same_gain(gains[0], gain) for gain in gains):
        shared["commanded_gain"] = fmean(gains)
    return shared | {
        "time": min((row["time"] for row in members if row.get("time")), default=None),
        "frames": sum(row["frames"] or 0 for row in members) or None,
    }


def same_gain(first: float | None, second: float | None) -> bool:
    """Return whether two gains from headers are close enough to come from one setting of the camera."""
    return bool(first and second and math.isclose(first, second, rel_tol=APPLIED_GAIN_TOLERANCE))


def _number_or_text(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or (type(value) is int and abs(value) < _LARGEST_EXACT_INTEGER):
        return value
    return str(value).strip() or None


def header_time(header: Mapping[str, Any]) -> str | None:
    """Return the ISO 8601 time in a header with lower-case keys. A time with a zone becomes UTC."""
    times = []
    for key in _TIME_KEYS:
        text = str(header.get(key, "")).strip()
        if key == "date-obs" and len(text) == len("YYYY-MM-DD"):
            text = f"{text}T{header.get('time-obs', '')}"
        with suppress(ValueError, OverflowError):
            times.append(_from_mjd(text) if key == "mjd-obs" else _from_text(text))
    # A bare date gives way to a time of day, but only on that same day.
    with_clock = [time for time in times if time.startswith(f"{times[0][:10]}T")]
    return next(iter(with_clock or times), None)


def _from_mjd(text: str) -> str:
    if (days := as_number(text) or 0) <= 0:
        raise ValueError(text)
    return (_MJD_ZERO + timedelta(days=days)).isoformat(timespec="milliseconds")


def _from_text(text: str) -> str:
    match = _DATE.match(text)
    if match is None:
        return datetime.strptime(text, "%a %b %d %H:%M:%S %Y").isoformat()
    year, month, day, clock, zone = match.groups("")
    moment = datetime.fromisoformat(f"{year}-{month}-{day}T{clock or '00:00'}{zone}")
    if zone:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return moment.isoformat() if clock else moment.date().isoformat()
