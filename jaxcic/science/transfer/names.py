"""What the names of files and folders say: the commanded gain, the exposure, and whether frames are dark."""

import os
import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

# A number that is not the start of a date.
_NUMBER = r"([0-9]{1,5}(?:[.p][0-9]+)?)(?![0-9]|-[0-9]{2}-[0-9])"
_GAIN = re.compile(
    rf"(?<![0-9.]){_NUMBER}x[-_ ]?(?:em[-_ ]?)?gain"
    rf"|(?<![a-z])(?<!amp[-_ ])(?:em[-_ ]?gain|gain|emg?)[-_ =]?{_NUMBER}"
)
_EXPOSURE = re.compile(
    rf"(?:(?<![a-z0-9.])|(?<=exp)|(?<=exposure)){_NUMBER}[-_ ]?([muμ]?)s(?:ec)?(?![a-z0-9])"
)
_PER_SECOND = {"": 1, "m": 1e3, "u": 1e6, "μ": 1e6}
_DARK = re.compile(r"(?<![a-z])(master)?(darks?|bias(es)?|offset|no[-_ ]?(signal|light))(?![a-z])")
_CORRECTED = re.compile(r"sub|corr|minus|removed")
_OTHER_MAP = re.compile(r"(?<![a-z])(noise|sigma|std|rms|var(iance)?|adu[-_ ]?map|mask)(?![a-z])")


class Named(NamedTuple):
    """What one path says. `other_map` marks a name such as that of a noise map or a mask."""

    gain: float | None = None
    exposure: float | None = None
    dark: bool = False
    other_map: bool = False


def read_names(paths: Sequence[Path]) -> dict[Path, Named]:
    """Return what each path says: the file's name first, and then its folders' from the inside out.

    Only the folders that tell the files apart count. The one that holds them all may be named for the whole
    experiment, so it gives only a gain, and only if no other name does.
    """
    whole = {path: Path(os.path.abspath(path).casefold()) for path in paths}  # noqa: PTH100
    levels = zip(*(each.parent.parts for each in whole.values()), strict=False)
    shared = [names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)]
    found = {
        path: _read([each.stem, *each.parent.parts[len(shared) :][::-1]]) for path, each in whole.items()
    }
    if shared and all(each.gain is None for each in found.values()):
        return {path: each._replace(gain=_read(shared[-1:]).gain) for path, each in found.items()}
    return found


def _read(names: Sequence[str]) -> Named:
    gain, time = (next(filter(None, map(pattern.search, names)), None) for pattern in (_GAIN, _EXPOSURE))
    return Named(
        float((gain[1] or gain[2]).replace("p", ".")) if gain else None,
        float(time[1].replace("p", ".")) / _PER_SECOND[time[2]] if time else None,
        any(_DARK.search(name) and not _CORRECTED.search(name) for name in names),
        bool(_OTHER_MAP.search(names[0])),
    )
