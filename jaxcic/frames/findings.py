"""What is said about the defects that were found."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, SupportsInt


@dataclass(frozen=True)
class Finding:
    """One defect that was found: its kind, how many pixels it touches, and what was done about it."""

    kind: str
    pixels: int
    message: str


class Defect(NamedTuple):
    """A finding whose pixels are counted frame by frame."""

    kind: str
    message: str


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
        self._pixels: Counter[Defect] = Counter()
        self.warnings: dict[str, str] = {}
        self._described: list[Finding] = []

    def count(self, defect: Defect, pixels: SupportsInt) -> None:
        if pixels:
            self._pixels[defect] += int(pixels)

    def describe(self, kind: str, pixels: int, message: str, advice: str | None = None) -> None:
        """Record a finding; with `advice` it is also a warning."""
        self._described.append(Finding(kind, int(pixels), message))
        if advice is not None:
            self.warn(kind, f"{message} {advice}")

    def warn(self, topic: str, message: str) -> None:
        self.warnings.setdefault(topic, message)

    def findings(self) -> tuple[Finding, ...]:
        counted = (Finding(kind, pixels, message) for (kind, message), pixels in self._pixels.items())
        return (*counted, *self._described)
