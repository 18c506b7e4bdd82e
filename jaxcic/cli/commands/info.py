"""`jaxcic info`: what each file holds, and what its header says."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxcic.cli import common, status
from jaxcic.cli.outputs import Outputs, output_options
from jaxcic.cli.read_options import read_options
from jaxcic.errors import InputError

if TYPE_CHECKING:
    from jaxcic.readers.source import ReadOptions

_SETTINGS = {
    "gain": ("commanded gain", ""),
    "e_per_dn": ("e-/DN", ""),
    "exposure": ("exposure", " s"),
    "amplifier": ("amplifier", ""),
    "temperature": ("temperature", " °C"),
    "preamp": ("pre-amplifier", ""),
    "readout_rate": ("read-out rate", " MHz"),
    "serial": ("serial number", ""),
}


@click.command()
@common.files_argument
@read_options
@output_options("json")
def info(files: tuple[str, ...], read: "ReadOptions", outputs: Outputs) -> None:
    """Show each file's format, shape, pixel type, camera settings and regions.

    FILE is a file, a folder or a pattern. A file that cannot be read is reported, the rest are still shown,
    and the exit status is 2.
    """
    from jaxcic.readers.summary import summarise

    paths, entries = _expand(files)
    outputs.check(paths)
    for entry in entries:
        click.echo(f"Error: {entry['error']}", err=True)
    for path in paths:
        try:
            entries.append(summarise(path, read))
        except InputError as error:
            entries.append({"path": str(path), "error": str(error)})
            click.echo(f"Error: {error}", err=True)
        else:
            if outputs.json != "-":
                click.echo(_as_text(entries[-1]))
    outputs.write_json({"format": 1, "files": entries})
    if any("error" in entry for entry in entries):
        raise click.exceptions.Exit(status.UNUSABLE_INPUT)


def _expand(files: tuple[str, ...]) -> tuple[list[Path], list[dict[str, Any]]]:
    """Return the files that were found, and an entry for each argument that led to none."""
    from jaxcic.readers import expand_paths

    paths: list[Path] = []
    failures = []
    for name in files:
        try:
            paths += expand_paths(name)
        except InputError as error:
            failures.append({"path": name, "error": str(error)})
    return expand_paths(paths) if paths else [], failures


def _as_text(entry: dict[str, Any]) -> str:
    rows = [("format", entry["file_format"])]
    if entry["shape"]:
        frames, height, width = entry["shape"]
        shape = f"{frames} frame{'' if frames == 1 else 's'} of {height} rows × {width} columns"
        rows.append(("shape", shape if entry["spatial"] else f"{entry['pixels']:,} values"))
    elif entry["bins"]:
        rows.append(("shape", f"{entry['pixels']:,} pixels in {entry['bins']:,} bins"))
    if entry["dtype"]:
        rows.append(("type", entry["dtype"]))
    if values := entry["values"]:
        scope = f" in the first {values['frames']} frames" if values["frames"] else ""
        rows.append(("values", f"{values['min']:.10g} to {values['max']:.10g}{scope}"))
    if entry["camera"]:
        rows.append(("camera", entry["camera"]))
    for name, setting in entry["settings"].items():
        label, unit = _SETTINGS.get(name, (name, ""))
        value = setting["value"] if isinstance(setting["value"], str) else f"{setting['value']:.7g}"
        rows.append((label, f"{value}{unit}  ({setting['source']})"))
    rows += [(f"region {name}", region) for name, region in entry["regions"].items()]
    rows += [("note", note) for note in entry["notes"]]
    lines = [click.format_filename(entry["path"]), *(f"  {label:<16}{text}" for label, text in rows)]
    return "\n".join(lines) + "\n"
