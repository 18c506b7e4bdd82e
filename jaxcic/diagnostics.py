"""What jaxcic found in the data, as values that a program can read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

Severity = Literal["info", "warning", "error"]
# The code of a message from a file that was saved before messages had codes.
UNCLASSIFIED = "unclassified"


@dataclass(frozen=True)
class Finding:
    """One defect that was found: its kind, how many pixels it touches, and what was done about it."""

    kind: str
    pixels: int
    message: str


@dataclass(frozen=True)
class Diagnostic:
    """One thing that was found. A result is valid exactly when none of its diagnostics is an error.

    Attributes:
        code: A stable name, listed in the manual. Programs should test this and never the message.
        severity: "info" for a correction that was made, "warning" for a caution, "error" if not valid.
        message: What was seen, what that does to the result, and what to do.
        values: The numbers in the message, by name. For a defect in the frames, such as cosmic rays or
            hot pixels, "pixels" is the number of pixels that it touches.
    """

    code: str
    severity: Severity
    message: str
    values: dict[str, Any] = field(default_factory=dict)


def info(code: str, message: str, **values: Any) -> Diagnostic:
    return Diagnostic(code, "info", message, values)


def warning(code: str, message: str, **values: Any) -> Diagnostic:
    return Diagnostic(code, "warning", message, values)


def error(code: str, message: str, **values: Any) -> Diagnostic:
    return Diagnostic(code, "error", message, values)


class Diagnosed:
    """Derives the validity, warnings and findings of a result from its `diagnostics`."""

    diagnostics: tuple[Diagnostic, ...]

    @property
    def valid(self) -> bool:
        """Whether no diagnostic is an error."""
        return all(each.severity != "error" for each in self.diagnostics)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of the errors, and then those of the warnings."""
        return messages(self.diagnostics, "error") + messages(self.diagnostics, "warning")

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The defects that were found, with the number of pixels that each touches."""
        return findings_in(self.diagnostics)


def first_error(diagnostics: Iterable[Diagnostic]) -> Diagnostic | None:
    """Return the first error, which gives the cause of a result that is not valid, or None."""
    return next((each for each in diagnostics if each.severity == "error"), None)


def messages(diagnostics: Iterable[Diagnostic], severity: Severity) -> tuple[str, ...]:
    return tuple(each.message for each in diagnostics if each.severity == severity)


def findings_in(diagnostics: Iterable[Diagnostic]) -> tuple[Finding, ...]:
    """Return a finding for each defect, which is a diagnostic that has a number of `pixels`."""
    return tuple(
        Finding(each.code, each.values["pixels"], each.message)
        for each in diagnostics
        if "pixels" in each.values
    )


def joined(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of several data sets without repeats, adding up the pixels of each defect."""
    unique: dict[tuple[str, ...], Diagnostic] = {}
    for each in diagnostics:
        counts_pixels = "pixels" in each.values
        key = (each.code, each.severity, "" if counts_pixels else each.message)
        if key not in unique:
            unique[key] = each
        elif counts_pixels:
            pixels = unique[key].values["pixels"] + each.values["pixels"]
            unique[key] = replace(unique[key], values=unique[key].values | {"pixels": pixels})
    return tuple(unique.values())


def restored_diagnostics(saved: dict[str, Any]) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of a saved file, rebuilding them from its messages if it is too old to have any.

    An old file lists errors as "faults". If it was saved as not valid, its first warning is the error.
    """
    if "diagnostics" in saved:
        return tuple(Diagnostic(**each) for each in saved["diagnostics"])
    errors, warnings = list(saved.get("faults", ())), list(saved.get("warnings", ()))
    if not saved.get("valid", True):
        errors, warnings = warnings[:1] or ["the result was saved as not valid"], warnings[1:]
    return (
        *(error(UNCLASSIFIED, text) for text in errors),
        *(warning(UNCLASSIFIED, text) for text in warnings),
        *(info(each["kind"], each["message"], pixels=each["pixels"]) for each in saved.get("findings", ())),
    )
