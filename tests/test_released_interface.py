"""Every name, argument, flag and JSON key of each release is still there, and saved files open whole.

Run as a script with a release on PYTHONPATH, this file prints that release's samples/interface-*.txt.
"""

import contextlib
import dataclasses
import enum
import inspect
import json
import sys
import tempfile
import typing
from pathlib import Path

import click
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from click.testing import CliRunner

import jaxcic
from jaxcic.cli.main import cli

SAMPLES = Path(__file__).resolve().parent / "samples"
# The slow commands' JSON is among the samples, which must come back whole.
RUNS = {
    "info": "info dark.fits",
    "fit": "fit dark.fits",
    "threshold": "threshold fit.json --flux 0.1 --false-rate 1e-3 --threshold 260",
    "snr": "snr fit.json --flux 0.1 --frame-time 1",
    "plan": "snr fit.json --rate 0.1 --max-frame-time 10",
    "count": "count dark.fits --calibration fit.json --out flux.fits",
    "gain-curve": "gain-curve fit.json fit.json fit.json --commanded 100,200,300",
    "dark-map": "dark-map dark.fits long.fits --exposures 1,2 --calibration fit.json --out dark-map.fits",
    "photons": "photons dark.fits --calibration fit.json --out photons.fits",
}


def python_names():
    """For each function its arguments, and for each class its members, as far as results lead."""
    found = {"jaxcic": list(jaxcic.__all__), "paper": list(jaxcic.paper.__all__)}
    waiting = [(name, getattr(jaxcic, name)) for name in jaxcic.__all__]
    waiting += [(f"paper.{name}", getattr(jaxcic.paper, name)) for name in jaxcic.paper.__all__]
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("jaxcic.")]
    for name in ("DataOptions", "ReadOptions"):  # What **options and read= take.
        options = next(vars(module)[name] for module in ours if name in vars(module))
        found[name] = [field.name for field in dataclasses.fields(options)]
    seen = {item for _, item in waiting if inspect.isclass(item)}
    # Results carry the solver's own Calibration, which no page describes.
    seen |= {vars(module)["Calibration"] for module in ours if "Calibration" in vars(module)}
    for name, item in waiting:
        hints = []
        if inspect.isclass(item):
            own = [vars(base) for base in item.__mro__ if base.__module__.startswith("jaxcic")]
            members = {key for each in own for key in (*each, *each.get("__annotations__", ()))}
            found[name] = sorted(key for key in members if key[0] != "_" or key == "__call__")
            waiting += [(f"{name}.{key}", getattr(item, key, None)) for key in found[name]]
            hints = [hint for each in own for hint in each.get("__annotations__", {}).values()]
        if isinstance(item, property):
            hints = [inspect.signature(item.fget).return_annotation]
        # Users build no results, so the order of a dataclass's fields is free to change.
        # The signature of an enumeration is Python's own, and changes with its version.
        if callable(item) and not dataclasses.is_dataclass(item) and not isinstance(item, enum.EnumMeta):
            with contextlib.suppress(ValueError):
                signature = inspect.signature(item)
                found[f"{name}()"] = list(_arguments(signature))
                hints.append(signature.return_annotation)
        for kind in (part for hint in hints for part in (hint, *typing.get_args(hint))):
            if inspect.isclass(kind) and kind.__module__.startswith("jaxcic") and kind not in seen:
                seen.add(kind)
                waiting.append((kind.__name__, kind))
    return found


def _arguments(signature):
    """Each name; its place, where it may be given by place; and a ? where it may be left out."""
    for place, each in enumerate(signature.parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield "*" if each.kind == each.VAR_POSITIONAL else "**"
        elif each.name != "self":
            yield (
                each.name
                + f"@{place}" * (each.kind != each.KEYWORD_ONLY)
                + "?" * (each.default is not each.empty)
            )


def flags():
    found = {}
    for name in cli.list_commands(None):
        options = [each for each in cli.get_command(None, name).params if isinstance(each, click.Option)]
        found[f"jaxcic {name}"] = [
            flag + (choice and f"={choice}") + "?" * (not option.required)
            for option in options
            for flag in (*option.opts, *option.secondary_opts)
            for choice in getattr(option.type, "choices", [""])
        ]
    return found


def written_keys():
    """The keys of what the commands write, in the working folder."""

    def run(line):
        result = CliRunner().invoke(cli, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output

    camera = "--shape 2,256,256 --gain 300 --read-noise 50 --e-per-dn 5 --bias 1000"
    run(f"simulate dark.fits {camera} --flux 0.1")
    run(f"simulate long.fits {camera} --flux 0.2")
    found = {}
    for name, line in RUNS.items():
        run(f"{line} --json {name}.json")
        found[f"{name}.json"] = sorted(set(_paths(json.loads(Path(f"{name}.json").read_text("utf-8")))))
    joint = jaxcic.load(SAMPLES / "joint-1.json")
    dark = jaxcic.dark_current(joint, exposures=1.0 + np.arange(len(joint.separate)))
    found["dark_current"] = sorted(set(_paths(dark.to_dict())))
    found["campaign"] = jaxcic.campaign("dark.fits").colnames
    for name in ("flux.fits", "dark-map.fits", "photons.fits"):
        with fits.open(name) as hdus:
            found[name] = [hdu.name for hdu in hdus] + list(dict.fromkeys(hdus[0].header))
    return found


def _paths(value, prefix=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from list(_paths(inner, f"{prefix}{key}.")) or [f"{prefix}{key}".replace(" ", "_")]
    elif isinstance(value, list):
        for inner in value:
            yield from _paths(inner, prefix)


def _serves(word, words):
    """An argument may become optional or positional, and a null may become an object."""
    name = word.rstrip("?")
    forms = (word, f"{name}?")
    return any(
        each in forms
        or each.startswith(f"{word}.")
        or (each.startswith(f"{name}@") and (each[-1] == "?" or name == word))
        for each in words
    )


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("interface")):
        return python_names() | flags() | written_keys()


@pytest.mark.parametrize("release", ["03df346", "4ee3f2d"])
def test_nothing_of_a_release_is_gone(release, today):
    lines = (SAMPLES / f"interface-{release}.txt").read_text("utf-8").splitlines()
    released = {name: words.split() for name, _, words in (line.partition(":") for line in lines)}
    assert sorted(released.keys() - today.keys()) == []
    assert [
        (name, word) for name in released for word in released[name] if not _serves(word, today[name])
    ] == []
    called = [name for name in released if name.endswith("()") or name.startswith("jaxcic ")]
    required = {name: {word.split("@")[0] for word in today[name] if word[-1] not in "?*"} for name in called}
    assert [name for name in called if required[name] - {word.split("@")[0] for word in released[name]}] == []


def _assert_holds(now, saved, where):
    if isinstance(saved, dict):
        for key in saved.keys() - {"format"}:
            assert key in now, f"{where}.{key} is lost"
            _assert_holds(now[key], saved[key], f"{where}.{key}")
    elif isinstance(saved, list):
        for number, pair in enumerate(zip(now, saved, strict=True)):
            _assert_holds(*pair, f"{where}[{number}]")
    else:
        assert now == (pytest.approx(saved, rel=1e-12) if isinstance(saved, float) else saved), where


def _contents(path):
    if path.suffix == ".json":
        return json.loads(path.read_text("utf-8"))
    with np.load(path) as arrays:
        # Entries named jaxcic_... hold the format's version, and text is JSON.
        return {
            name: json.loads(str(array)) if array.dtype.kind == "U" else np.nan_to_num(array, nan=-1).tolist()
            for name, array in arrays.items()
            if not name.startswith("jaxcic_")
        }


def _samples(*endings):
    return sorted(path.name for path in SAMPLES.iterdir() if path.suffix in endings)


@pytest.mark.parametrize("name", _samples(".json", ".npz"))
def test_saved_results_open_whole(name, tmp_path):
    jaxcic.load(SAMPLES / name).save(tmp_path / name)
    _assert_holds(_contents(tmp_path / name), _contents(SAMPLES / name), name)


@pytest.mark.parametrize("name", _samples(".fits", ".ecsv"))
def test_saved_maps_and_tables_open_in_astropy(name):
    if name.endswith(".ecsv"):
        assert len(Table.read(SAMPLES / name))
    else:
        with fits.open(SAMPLES / name) as hdus:
            hdus.verify("exception")
            assert sum(hdu.data.size for hdu in hdus if hdu.data is not None)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for title, entries in (python_names() | flags() | written_keys()).items():
            print(f"{title}: {' '.join(entries)}".strip())
