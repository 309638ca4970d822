"""Printing plain lines, whatever is in a user's text and wherever the output goes."""

from __future__ import annotations

import re
import sys

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # a terminal would obey them


class OutputLost(BaseException):
    """The output cannot be written. No handler of ordinary errors should take it for its own."""

    def __init__(self, error: OSError) -> None:
        self.error = error


def say(text: str = "", *, aside: bool = False) -> None:
    """To the standard output, or with `aside` to the standard error."""
    stream = sys.stderr if aside else sys.stdout
    if stream is None:  # it was closed before the command started
        return
    text, encoding = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text), stream.encoding
    encoding = encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        raise OutputLost(error) from None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
