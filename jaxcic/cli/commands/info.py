"""`jaxcic info`: what each file holds, and what its header says."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from jaxcic.cli import status
from jaxcic.cli.common import FILES
from jaxcic.cli.data_options import READ_OPTIONS, pop_data
from jaxcic.cli.outputs import JSON, check_outputs, emit_json
from jaxcic.errors import InputError

_LABELS_AND_UNITS = {
    "gain": ("commanded gain", ""),
    "e_per_dn": ("e-/DN", ""),
    "exposure": ("exposure", " s"),
    "temperature": ("temperature", " °C"),
    "preamp": ("pre-amplifier", ""),
    "readout_rate": ("read-out rate", " MHz"),
    "serial": ("serial number", ""),
}


@click.command(params=[FILES, *READ_OPTIONS, JSON])
def info(files: tuple[str, ...], json: str | None, **options: Any) -> None:
    """Show each file's format, shape, pixel type, camera settings and regions.

    FILE is a file, a folder or a pattern. A file that cannot be read is reported, the rest are still shown,
    and the exit status is 2.
    """
    from jaxcic.readers import expand_paths
    from jaxcic.readers.summary import summarise

    read_options = pop_data(options)["read"]
    entries: list[dict[str, Any]] = []

    @contextmanager
    def reporting(path: object) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            entries.append({"path": str(path), "error": str(error)})
            click.echo(f"Error: {error}", err=True)

    paths = []
    for name in files:
        with reporting(name):
            paths += expand_paths(name)
    check_outputs(paths, json=json)
    # A second expansion removes duplicates, where several arguments name one file.
    for path in expand_paths(paths) if paths else []:
        with reporting(path):
            entries.append(summarise(path, read_options))
            if json != "-":
                click.echo(_as_text(entries[-1]))
    if json is not None:
        emit_json({"format": 1, "files": entries}, json)
    if any("error" in entry for entry in entries):
        raise click.exceptions.Exit(status.UNUSABLE_INPUT)


def _as_text(entry: dict[str, Any]) -> str:
    rows = [("format", entry["file_format"])]
    if entry["shape"]:
        frames, height, width = entry["shape"]
        shape = f"{frames} frame{'' if frames == 1 else 's'} of {height} rows × {width} columns"
        # A file that is not "spatial" is a plain list of values.
        rows.append(("shape", shape if entry["spatial"] else f"{entry['pixels']:,} values"))
    elif entry["bins"]:  # The file holds a histogram.
        rows.append(("shape", f"{entry['pixels']:,} pixels in {entry['bins']:,} bins"))
    if entry["dtype"]:
        rows.append(("type", entry["dtype"]))
    if values := entry["values"]:  # The range of the values. Its "frames" is None if all were looked at.
        scope = f" in the first {values['frames']} frames" if values["frames"] else ""
        rows.append(("values", f"{values['min']:.10g} to {values['max']:.10g}{scope}"))
    if entry["camera"]:
        rows.append(("camera", entry["camera"]))
    for name, setting in entry["settings"].items():
        label, unit = _LABELS_AND_UNITS.get(name, (name, ""))
        value = setting["value"] if isinstance(setting["value"], str) else f"{setting['value']:.7g}"
        rows.append((label, f"{value}{unit}  ({setting['source']})"))
    rows += [(f"region {name}", region) for name, region in entry["regions"].items()]
    rows += [("note", note) for note in entry["notes"]]
    lines = [click.format_filename(entry["path"]), *(f"  {label:<16}{text}" for label, text in rows)]
    return "\n".join(lines) + "\n"
