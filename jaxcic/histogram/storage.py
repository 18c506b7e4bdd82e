"""Save and load a histogram as an npz file: arrays as they are, everything else as JSON, and no pickle."""

import json
import zipfile
import zlib
from dataclasses import asdict, fields

import numpy as np

from jaxcic.diagnostics import restored_diagnostics
from jaxcic.errors import InputError
from jaxcic.histogram import levels
from jaxcic.histogram.counts import OFFSET_NODES, Counts
from jaxcic.output import PathLike, whole_file
from jaxcic.readers.counts import KEY

# A file gets the lowest format number that describes it, so that older releases can read it. That is 2 if it
# has brightness levels, unequal bins, diagnostics of severity "error" or crosstalk; and 3 if the spreading of
# signal into later pixels was deconvolved from the frames. The npz entry named `KEY` holds the number.
VERSION = 3
_ARRAYS = ("counts", "underflow", "overflow", "offset_weights", "edges", "gain_in_time")
_IN_JSON = [entry.name for entry in fields(Counts) if entry.name not in (*_ARRAYS, "levels")]
_MAX_BYTES = 4 << 30  # A damaged or hostile file must not exhaust the memory.


def save(histogram: Counts, path: PathLike) -> None:
    description = {name: getattr(histogram, name) for name in _IN_JSON}
    description["diagnostics"] = [asdict(each) for each in histogram.diagnostics]
    # Earlier releases read these three keys in place of the diagnostics.
    description["findings"] = [asdict(finding) for finding in histogram.findings]
    description |= {"warnings": histogram.warnings, "faults": histogram.faults}
    content = {name: getattr(histogram, name) for name in _ARRAYS if getattr(histogram, name) is not None}
    if histogram.levels is not None:
        content |= {f"levels_{name}": getattr(histogram.levels, name) for name in levels.NAMES}
    extended = histogram.levels or histogram.edges is not None or histogram.faults or histogram.crosstalk
    content[KEY] = 3 if histogram.response_removed else 2 if extended else 1
    content["description"] = json.dumps(description, default=lambda number: number.item())
    with whole_file(path, histogram.files) as scratch, scratch.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **content)


def load(path: PathLike) -> Counts:
    try:
        with zipfile.ZipFile(path) as archive:
            if f"{KEY}.npy" not in archive.namelist():
                raise ValueError(f"it has no entry {KEY}")
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
                raise ValueError(f"it unpacks to more than {_MAX_BYTES >> 30} GiB")
        with np.load(path, allow_pickle=False) as content:
            if int(content[KEY]) not in range(1, VERSION + 1):
                raise ValueError(
                    f"its format is {content[KEY]}, and this version of jaxcic reads up to {VERSION}"
                )
            description = json.loads(str(content["description"]))
            entries = {name: description[name] for name in _IN_JSON if name in description}
            entries |= {name: content[name] for name in _ARRAYS if name in content}
            if "levels_mean" in content:
                entries["levels"] = levels.Levels(*(content[f"levels_{name}"] for name in levels.NAMES))
        entries["diagnostics"], entries["files"] = restored_diagnostics(description), tuple(entries["files"])
        histogram = Counts(**entries)
        _check_consistency(histogram)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except (ValueError, KeyError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: is not a usable saved histogram: {error}") from error
    return histogram


def _check_consistency(histogram: Counts) -> None:
    counts, weights = histogram.counts, histogram.offset_weights
    if counts.ndim != 2 or not counts.size:
        raise ValueError(f"its counts have shape {counts.shape}")
    if not histogram.underflow.shape == histogram.overflow.shape == (len(counts),):
        raise ValueError("its arrays differ in length")
    if weights is not None and weights.shape != (len(counts), len(OFFSET_NODES)):
        raise ValueError(f"its offset weights have shape {weights.shape}")
    for array in (counts, histogram.underflow, histogram.overflow):
        if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array >= 0)):
            raise ValueError("it holds counts that are negative or not numbers")
    if histogram.edges is not None and histogram.edges.shape != (counts.shape[1] + 1,):
        raise ValueError(f"its edges have shape {histogram.edges.shape}")
    for name in levels.PER_LEVEL if histogram.levels else ():
        values = getattr(histogram.levels, name)
        if values.shape != (len(counts),) or not np.isfinite(values).all():
            raise ValueError(f"its levels' {name} does not match its counts")
    numbers = [getattr(histogram, entry.name) for entry in fields(Counts) if entry.type is float]
    scales = (histogram.step, histogram.noise_scale, 1 if histogram.e_per_dn is None else histogram.e_per_dn)
    if not np.all(np.isfinite([*numbers, *scales])) or min(scales) <= 0:
        raise ValueError("its grid or scale is impossible")
