"""Whether estimates are fit to publish, and why."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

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
    """

    status: Literal["fit", "caution", "unfit"]
    headline: str
    reasons: tuple[str, ...]

    @property
    def publishable(self) -> bool:
        """Whether no check failed. Under "caution" someone must still weigh the reasons."""
        return self.status != "unfit"

    @classmethod
    def _from(cls, findings: Sequence[Finding]) -> Verdict:
        failed, doubtful, unchecked = (
            [each for each in findings if each.result == result]
            for result in ("failed", "caution", "not checked")
        )
        reasons = tuple(
            Message(f"{each.check}: {marked(each.text)}")
            for each in [*failed, *doubtful, *unchecked]
        )
        if failed:
            checks = "check" if len(failed) == 1 else "checks"
            return cls("unfit", f"Not fit to publish: {len(failed)} {checks} failed.", reasons)
        if reasons:
            points = "point needs" if len(reasons) == 1 else "points need"
            return cls("caution", f"Publish with caution: {len(reasons)} {points} review.", reasons)
        return cls("fit", "Fit to publish: every check passed.", ())

    def __repr__(self) -> str:
        return "\n- ".join([self.headline, *self.reasons])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(reason)}</li>" for reason in self.reasons)
        return f"<p><strong>{html.escape(self.headline)}</strong></p><ul>{items}</ul>"
