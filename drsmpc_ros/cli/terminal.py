"""Printing for people."""

import sys
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """With control characters spelt out, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(*lines: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "replace").decode(encoding))


def table(rows: Sequence[Sequence[str]]) -> None:
    """Left-aligned columns, after a blank line."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    say("", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))


def notes(label: str, lines: Iterable[str]) -> None:
    for line in lines:
        say("", f"{label}: {line.rstrip('.')}.")


def numbers(values: Sequence[float], names: Sequence[str] = (), digits: int = 6) -> str:
    """Entries that are mere rounding beside the largest show as 0."""
    floor = 1e-12 * max(map(abs, values))
    cells = [f"{value if abs(value) > floor else 0:.{digits}g}" for value in values]
    return ", ".join(map("{} = {}".format, names, cells) if names else cells)
