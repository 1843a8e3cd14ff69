"""What a page is made of. Every string is plain text, which the templates escape."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal, TypeAlias, TypeVar

from fixloop.files.templates import template
from fixloop.report.chart import Chart

T = TypeVar("T")

Mark: TypeAlias = Literal[
    "proved", "not proved", "measured", "estimated", "pass", "failed", "ran", "not run"
]

REPORT = "report.html"
NOT_FINITE = "not finite"

_PLAIN_DIGITS = 9  # a number with more before its point gets an exponent


@dataclass(frozen=True)
class Paragraph:
    text: str
    style: Literal["plain", "note", "heading"] = "plain"


@dataclass(frozen=True)
class Claim:
    mark: Mark
    name: str
    text: str
    assumes: str = ""


@dataclass(frozen=True)
class Claims:
    claims: Sequence[Claim]


@dataclass(frozen=True)
class PageTable:
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    marks: Sequence[Mark] = ()  # one to each row, or none


@dataclass(frozen=True)
class Charts:
    charts: Sequence[Chart]


@dataclass(frozen=True)
class Drawings:
    images: Sequence[tuple[str, str]]  # each one's name, and its SVG in base64


@dataclass(frozen=True)
class Listing:
    path: str
    text: str


Element: TypeAlias = Paragraph | Claims | PageTable | Charts | Drawings | Listing


@dataclass(frozen=True)
class PageSection:
    title: str
    blocks: Sequence[Element]
    mark: Mark | None = None  # of every figure in it


@dataclass(frozen=True)
class Figure:
    """A number to read first."""

    name: str
    value: str
    mark: Mark


@dataclass(frozen=True)
class Headline:
    tone: Literal["good", "warned", "bad", "open"]
    headline: str
    lines: Sequence[str]


@dataclass(frozen=True)
class Page:
    name: str
    subtitle: str
    description: str
    verdict: Headline
    figures: Sequence[Figure]
    sections: Sequence[PageSection]
    warnings: Sequence[str] = ()  # the build's; they are shown with any verdict

    @property
    def shown_verdict(self) -> Headline:
        """With warnings, a good verdict is not shown as a clean one."""
        verdict = self.verdict
        if verdict.tone != "good" or not self.warnings:
            return verdict
        headline = f"{verdict.headline}, with {counted(len(self.warnings), 'warning')}"
        return Headline("warned", headline, verdict.lines)

    def html(self) -> str:
        """A whole document, which loads nothing and runs nothing."""
        return template("report/report.html.j2").render(page=self)

    def fragment(self) -> str:
        """For a notebook: its styles touch nothing around it."""
        return template("report/page.html.j2").render(page=self, contents=False)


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


def degrees(phase: float) -> str:
    """A phase margin."""
    if math.isinf(phase):
        return "unlimited"
    return f"{phase:.1f}°" if phase >= 1 else f"{amount(phase, digits=2)}°"


def decibels(gain: float) -> str:
    """A gain margin."""
    if math.isinf(gain):
        return "unlimited"
    return f"{gain:.1f} dB" if gain >= 1 else amount(gain, "dB", 2)


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return amount(seconds * scale, unit, 3)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def capitalized(words: str) -> str:
    return words[:1].upper() + words[1:]


def labelled(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def left_out(items: Sequence[T], shown: int, where: str) -> list[Paragraph]:
    """A note, if only the first `shown` of the items are on the page."""
    rest = len(items) - shown
    return [Paragraph(f"{rest:,} more {where}.", "note")] if rest > 0 else []
