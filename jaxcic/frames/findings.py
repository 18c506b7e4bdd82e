"""What is said about the defects that were found."""

from collections import Counter
from typing import NamedTuple, SupportsInt

from jaxcic.diagnostics import Diagnostic, info, warning


class Defect(NamedTuple):
    """A finding whose pixels are counted frame by frame."""

    kind: str
    message: str


class Log:
    """Findings and warnings as they come up."""

    def __init__(self) -> None:
        self._pixels: Counter[Defect] = Counter()
        self.warnings: dict[str, str] = {}
        self._described: list[Diagnostic] = []

    def count(self, defect: Defect, pixels: SupportsInt) -> None:
        if pixels:
            self._pixels[defect] += int(pixels)

    def describe(self, kind: str, pixels: int, message: str, advice: str | None = None) -> None:
        """Record a finding; with `advice` it is also a warning."""
        make = info if advice is None else warning
        self._described.append(make(kind, f"{message} {advice or ''}".strip(), pixels=int(pixels)))

    def warn(self, topic: str, message: str) -> None:
        self.warnings.setdefault(topic, message)

    def diagnostics(self) -> tuple[Diagnostic, ...]:
        counted = (info(kind, message, pixels=pixels) for (kind, message), pixels in self._pixels.items())
        return (*counted, *self._described, *(warning(*each) for each in self.warnings.items()))
