"""What is said about each defect."""

from collections import Counter
from dataclasses import dataclass
from typing import SupportsInt


@dataclass(frozen=True)
class Finding:
    """One defect that was found: its kind, how many pixels it touches, and what was done about it."""

    kind: str
    pixels: int
    message: str


# Defects that are counted frame by frame.
_COUNTED = {
    "not_finite": "NaN and infinite pixels were left out.",
    "masked": "Masked pixels were left out.",
    "blank_frames": "Frames that are constant, or have no usable pixel, were left out.",
    "repeated_frames": "Some frames are copies of earlier ones, and were counted again.",
    "master_bias": "The master bias's pattern was taken out.",
    "prescan_bias": "Each row's bias was taken from its prescan.",
    "prescan_rows": "Rows whose prescan is far off, as after a cosmic ray, were left out.",
    "row_bias": "A bias that varies between rows was taken out.",
    "column_bias": "A bias that varies between columns was taken out.",
    "frame_bias": "A bias that varies between small, pooled frames was taken out.",
    "pixel_bias": "A bias that varies between the pixels of small frames was taken out.",
    "bad_lines": "Rows or columns whose bias is far off were left out.",
    "cosmic_rays": "Cosmic rays were left out, with their surroundings and tails.",
}


def join_findings(findings: list[Finding]) -> tuple[Finding, ...]:
    """One finding of each kind."""
    joined = []
    for kind in dict.fromkeys(finding.kind for finding in findings):
        same = [finding for finding in findings if finding.kind == kind]
        differ = any(finding.message != same[0].message for finding in same)
        note = f" (This is the first of {len(same)} merged histograms with this defect.)" if differ else ""
        joined.append(Finding(kind, sum(finding.pixels for finding in same), same[0].message + note))
    return tuple(joined)


class Log:
    """Findings and warnings as they come up."""

    def __init__(self) -> None:
        self.pixels: Counter[str] = Counter()
        self.warnings: dict[str, str] = {}
        self._described: list[Finding] = []

    def count(self, kind: str, pixels: SupportsInt) -> None:
        if pixels:
            self.pixels[kind] += int(pixels)

    def describe(self, kind: str, pixels: int, message: str, advice: str | None = None) -> None:
        """Record a finding; with `advice` it is also a warning."""
        self._described.append(Finding(kind, int(pixels), message))
        if advice is not None:
            self.warn(kind, f"{message} {advice}")

    def warn(self, topic: str, message: str) -> None:
        self.warnings.setdefault(topic, message)

    def findings(self) -> tuple[Finding, ...]:
        return (
            *(Finding(kind, pixels, _COUNTED[kind]) for kind, pixels in self.pixels.items()),
            *self._described,
        )
