"""What a page is made of, and how numbers are written in it and on the terminal.

These are plain data. Every string is plain text, which the templates in templates/report escape.
"""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:
    from fixloop.report.chart import Chart

Mark: TypeAlias = Literal[
    "proved", "not proved", "measured", "estimated", "pass", "failed", "ran", "not run"
]

REPORT = "report.html"
NOT_FINITE = "not finite"

_PLAIN_DIGITS = 9  # a number with more before its point gets an exponent


@dataclass(frozen=True)
class Figure:
    """A number to read first, at the top of the page."""

    name: str
    value: str
    mark: Mark


@dataclass(frozen=True)
class Claim:
    """One thing that a build states, worded once for every place that shows it."""

    mark: Mark
    subject: str  # what it is about, such as "the whole step"
    name: str
    statement: str
    assumptions: str = ""  # they follow the word "Assumes"
    figure: Figure | None = None

    @property
    def heading(self) -> str:
        """Such as "Proved for the whole step". Neighbours with the same heading share it."""
        return capitalize(f"{self.mark} for {self.subject}" if self.subject else self.mark)


@dataclass(frozen=True)
class Claims:
    """Claims as a part of a page, under their headings."""

    claims: Sequence[Claim]


@dataclass(frozen=True)
class Paragraph:
    """Running text, a note in small print, a heading within a section, or source code."""

    text: str
    style: Literal["plain", "note", "heading", "code"] = "plain"


@dataclass(frozen=True)
class PageTable:
    """A table of text."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    marks: Sequence[Mark] = ()  # one to each row, or none
    marks_at: int | None = None  # how many columns come before the marks; by default all


@dataclass(frozen=True)
class Charts:
    """Plots, side by side."""

    charts: Sequence["Chart"]


@dataclass(frozen=True)
class Drawings:
    """Pictures that a design method drew."""

    images: Sequence[tuple[str, str]]  # each one's name, and its SVG in base64


Element: TypeAlias = Paragraph | Claims | PageTable | Charts | Drawings


@dataclass(frozen=True)
class PageSection:
    """A titled part of a page."""

    title: str
    blocks: Sequence[Element]
    mark: Mark | None = None  # of every figure in it


@dataclass(frozen=True)
class Headline:
    """The verdict at the top of a page. The tone chooses its colour."""

    tone: Literal["good", "warned", "bad", "open"]
    headline: str
    lines: Sequence[str]


@dataclass(frozen=True)
class Page:
    """A whole report."""

    name: str
    subtitle: str
    description: str
    verdict: Headline
    figures: Sequence[Figure]
    sections: Sequence[PageSection]
    warnings: Sequence[str] = ()  # they are shown with any verdict
    opening: Sequence[Element] = ()  # what follows the verdict: the requirements

    @property
    def shown_verdict(self) -> Headline:
        """With warnings, a good verdict is not shown as a clean one."""
        verdict = self.verdict
        if verdict.tone != "good" or not self.warnings:
            return verdict
        headline = f"{verdict.headline}, with {count_of(len(self.warnings), 'warning')}"
        return Headline("warned", headline, verdict.lines)

    def html(self, as_fragment: bool = False) -> str:
        """A document that loads nothing and runs nothing, or else a fragment for a notebook.

        The styles of a fragment touch nothing around it.
        """
        from fixloop.files.templates import template  # `verify` loads this module, but no Jinja

        name = "page" if as_fragment else "report"
        return template(f"report/{name}.html.j2").render(page=self, contents=not as_fragment)


def amount(value: float, unit: str = "", digits: int = 4) -> str:
    """To so many significant digits: 150, and not 1.5e+02."""
    if not math.isfinite(value):
        return NOT_FINITE
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:.{max(digits, _PLAIN_DIGITS)}g} {unit}".strip()


def percent(share: float, digits: int = 4) -> str:
    """Never with an exponent: 0.00007 %, and not 7e-05 %."""
    if not math.isfinite(share):
        return NOT_FINITE
    return f"{Decimal(amount(100 * share, digits=digits)):f}\N{NO-BREAK SPACE}%"


def margin(value: float, unit: Literal["°", " dB"]) -> str:
    """A phase margin in degrees, or a gain margin in dB."""
    if math.isinf(value):
        return "unlimited"
    return (f"{value:.1f}" if value >= 1 else amount(value, digits=2)) + unit


def duration(seconds: float, digits: int = 3) -> str:
    """A time in s, ms or µs, whichever suits its size."""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return amount(seconds * scale, unit, digits)


def count_of(number: int, noun: str) -> str:
    """Such as "1 state" or "1,200 samples"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def capitalize(words: str) -> str:
    """With a capital first letter, and the others as they are."""
    return words[:1].upper() + words[1:]


def labelled(name: str, unit: str) -> str:
    """The label of an axis, such as "speed (rad/s)"."""
    return f"{name} ({unit})" if unit else name


def left_out(items: Sized, shown: int, where: str) -> list[Paragraph]:
    """A note, if only the first `shown` of the items are on the page."""
    rest = len(items) - shown
    return [Paragraph(f"{rest:,} more {where}.", "note")] if rest > 0 else []
