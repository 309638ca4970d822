"""Whether estimates are fit to publish, and why."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from ..common import Message, marked

# The gravest comes first. A note passes, but holds something that the reader should know.
Result = Literal["failed", "caution", "not checked", "note", "passed"]
SEVERITY = get_args(Result)


@dataclass(frozen=True)
class Finding:
    """What one check found, in sentences for a reader who does not write Python."""

    check: str
    result: Result
    text: str
    rule: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "text", Message(self.text))


@dataclass(frozen=True, repr=False)
class Verdict:
    """The result of `Fit.verdict`, and of writing a report.

    Attributes
    ----------
    status : {"fit", "caution", "unfit"}
    headline : str
        One sentence.
    reasons : tuple of str
        What stands in the way, the gravest first. It is empty if the status is "fit".
    unchecked : tuple of str
        What the checks could not see, whatever the status.
    """

    status: Literal["fit", "caution", "unfit"]
    headline: str
    reasons: tuple[str, ...]
    unchecked: tuple[str, ...] = field(default=(), compare=False)

    @property
    def publishable(self) -> bool:
        """Whether no check failed. Under "caution" someone must still weigh the reasons."""
        return self.status != "unfit"

    @property
    def caveat(self) -> str:
        """What was not checked, as one sentence."""
        return f"Not checked: {'; '.join(self.unchecked)}." if self.unchecked else ""

    @classmethod
    def _from(cls, findings: Sequence[Finding], unchecked: tuple[str, ...]) -> Verdict:
        failed, doubtful, unmade = (
            [each for each in findings if each.result == result]
            for result in ("failed", "caution", "not checked")
        )
        reasons = tuple(
            Message(f"{each.check}: {marked(each.text)}") for each in [*failed, *doubtful, *unmade]
        )
        if failed:
            checks = "check" if len(failed) == 1 else "checks"
            headline = f"Not fit to publish: {len(failed)} {checks} failed."
            return cls("unfit", headline, reasons, unchecked)
        if reasons:
            points = "point needs" if len(reasons) == 1 else "points need"
            headline = f"Publish with caution: {len(reasons)} {points} review."
            return cls("caution", headline, reasons, unchecked)
        return cls("fit", "Fit to publish: every check passed.", (), unchecked)

    def __repr__(self) -> str:
        return "\n- ".join([self.headline, *self.reasons])

    def __str__(self) -> str:
        return f"{self!r}\n{self.caveat}".rstrip()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(reason)}</li>" for reason in self.reasons)
        headline, caveat = html.escape(self.headline), html.escape(self.caveat)
        return f"<p><strong>{headline}</strong></p><ul>{items}</ul><p>{caveat}</p>"
