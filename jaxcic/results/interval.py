"""A profile-likelihood interval, as text and as JSON."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from jaxcic.formatting import rounded
from jaxcic.results.documents import restored_record, strict_json


@dataclass(frozen=True, repr=False)
class Interval:
    """What `profile` returns, in the parameter's own unit.

    Attributes:
        level: The confidence level, such as 0.95.
        value: The maximum-likelihood estimate.
        low, high: The ends. One that the data do not limit is infinite, which is null in JSON.
        low_at_bound: The data allow the least value that the parameter can take, such as a flux of 0, so that
            `high` is an upper limit.
        high_at_bound: The same for the greatest value, so that `low` is a lower limit.
    """

    name: str
    level: float
    value: float
    low: float
    high: float
    low_at_bound: bool = False
    high_at_bound: bool = False
    warnings: tuple[str, ...] = ()

    def __contains__(self, value: float) -> bool:
        return bool(self.low <= value <= self.high)

    def __str__(self) -> str:
        if self.low_at_bound and self.high_at_bound:
            return "not limited by the data"
        if self.low_at_bound:
            return f"below {self.rounded(self.high)}"
        if self.high_at_bound:
            return f"above {self.rounded(self.low)}"
        return f"{self.rounded(self.low)} to {self.rounded(self.high)}"

    def __repr__(self) -> str:
        line = f"{self.name} = {self.rounded(self.value)}, {100 * self.level:.4g} % interval: {self}"
        return "\n".join([line, *(f"warning: {text}" for text in self.warnings)])

    def rounded(self, number: float) -> str:
        """Return `number` to two significant digits of the distance from the estimate to the nearer end."""
        ends = ((self.low, self.low_at_bound), (self.high, self.high_at_bound))
        gaps = [abs(end - self.value) for end, at_bound in ends if not at_bound and end != self.value]
        # An end near zero still gets two digits of its own.
        return rounded(number, min(*gaps, abs(number)) if gaps else 0.0)

    def to_dict(self) -> dict[str, Any]:
        return strict_json(asdict(self))

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Interval":
        unlimited = {"low": -math.inf, "high": math.inf}
        ends = {name: end for name, end in unlimited.items() if saved[name] is None}
        return restored_record(cls, saved | ends)
