"""What is said about each defect."""

from collections import Counter
from typing import SupportsInt

from jaxcic.data.histogram import Finding

# Defects that are counted frame by frame: what was done, after "N pixels".
_COUNTED = {
    "not_finite": "are NaN or infinite and were left out.",
    "masked": "are masked and were left out.",
    "blank_frames": "lie in frames that are constant or have no usable pixel, and were left out.",
    "repeated_frames": "lie in copies of earlier frames, and were counted again.",
    "master_bias": "had the master bias's pattern taken out.",
    "prescan_bias": "had their row's bias taken from the prescan.",
    "prescan_rows": "lie in rows whose prescan is far off, as after a cosmic ray, and were left out.",
    "row_bias": "had a bias that varies between rows taken out.",
    "column_bias": "had a bias that varies between columns taken out.",
    "frame_bias": "had a bias that varies between small, pooled frames taken out.",
    "pixel_bias": "had a bias that varies between the pixels of small frames taken out.",
    "bad_lines": "lie in rows or columns whose bias is far off, and were left out.",
    "cosmic_rays": "lie in or near cosmic rays and their tails, and were left out.",
}


def counted_finding(kind: str, pixels: int) -> Finding:
    return Finding(kind, pixels, f"{pixels} pixels {_COUNTED[kind]}")


def join_findings(findings: list[Finding]) -> tuple[Finding, ...]:
    """One finding of each kind."""
    joined = []
    for kind in dict.fromkeys(finding.kind for finding in findings):
        same = [finding for finding in findings if finding.kind == kind]
        pixels = sum(finding.pixels for finding in same)
        if kind in _COUNTED:
            joined.append(counted_finding(kind, pixels))
        else:
            note = f"In {len(same)} merged histograms, {pixels} pixels in all. The first: " * (len(same) > 1)
            joined.append(Finding(kind, pixels, note + same[0].message))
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
        return (*(counted_finding(kind, pixels) for kind, pixels in self.pixels.items()), *self._described)
