"""The small pieces of C text: comments, wrapped expressions, literals and identifiers.

Anyone's words stay text, and cannot end a comment. No identifier of a controller collides with
another or with a macro.
"""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import chain, count

from fixloop.ir import Port, Program, Routine
from fixloop.ir.structure import Interval, check_name, word

WIDTH = 100
_DEEPEST_ALIGNMENT = 52  # beyond about half a line, a hanging indent reads better
_SYMBOLS = {
    "±": "+/-", "≤": "<=", "≥": ">=", "−": "-", "–": "-", "—": "-", "·": "*", "×": "x", "°": "deg",
    "Ω": "Ohm", "µ": "u", "μ": "u", "²": "^2", "³": "^3", "∞": "inf", "√": "sqrt", "→": "->",
    "∫": "integral of ", "Σ": "sum of ", "≈": "~", "⁻": "^-", "’": "'",
}  # fmt: skip


def ascii_text(words: str) -> str:
    """One line of printable ASCII that cannot end a comment, open one or form a trigraph."""
    line = " ".join("".join(map(_ascii, words)).split())
    return re.sub(r"(\*(?=/)|/(?=[*/])|\?(?=\?))", r"\1 ", line)


def _ascii(character: str) -> str:
    if character.isspace() or " " <= character <= "~":
        return character
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if greek:
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    base = "".join(c for c in unicodedata.normalize("NFKD", character) if c.isascii())
    return base if base.isalnum() else f"<U+{ord(character):04X}>"


def comment(paragraphs: Iterable[str], indent: int = 0, opening: str = "/*") -> str:
    """A comment with each paragraph on lines of its own. It is one line where that fits."""
    margin, texts = " " * indent, [ascii_text(paragraph) for paragraph in paragraphs]
    if len(texts) == 1 and indent + len(f"{opening} {texts[0]} */") <= WIDTH:
        return f"{margin}{opening} {texts[0]} */"
    width = WIDTH - indent - len(" * ")
    wrapped = (textwrap.wrap(text, width, break_on_hyphens=False) or [""] for text in texts)
    body = [f" * {line}".rstrip() for lines in wrapped for line in lines]
    return "\n".join(margin + line for line in (opening, *body, " */"))


def remarks(notes: Sequence[str], indent: int) -> str:
    """The notes in one line of comment if they fit, and otherwise each in its own."""
    joined = comment([" ".join(notes)], indent)
    return "\n".join(comment([note], indent) for note in notes) if "\n" in joined else joined


def annotate(lines: Sequence[tuple[str, Sequence[str]]], indent: int = 0) -> list[str]:
    """Each line with its notes: beside it, in a column if all fit, or else above it."""
    margin = " " * indent
    commented = [(x, f"/* {ascii_text(' '.join(notes))} */" if notes else "") for x, notes in lines]
    for column in (max((len(line) for line, _ in lines), default=0), 0):
        beside = [f"{margin}{line:{column}} {remark}".rstrip() for line, remark in commented]
        if all(len(line) <= WIDTH for line in beside):
            return beside
    return [f"{remarks(notes, indent)}\n" * bool(notes) + margin + line for line, notes in lines]


@dataclass(frozen=True)
class Code:
    """`head`, then the `parts` with spaces or line breaks between them, then `tail`."""

    head: str
    parts: tuple["Code", ...] = ()
    tail: str = ""

    def between(self, before: str, after: str = "") -> "Code":
        """The same code with text before and after it."""
        return replace(self, head=before + self.head, tail=self.tail + after)

    def __str__(self) -> str:
        return self.head + " ".join(map(str, self.parts)) + self.tail

    def lines(self, indent: int) -> list[str]:
        """One line if it fits; else the parts in a column after the head, or hanging below it."""
        whole = " " * indent + str(self)
        if len(whole) <= WIDTH or not self.parts:
            return [whole]
        *leading, last = self.parts
        parts, column = [*leading, last.between("", self.tail)], indent + len(self.head)
        fits = column <= _DEEPEST_ALIGNMENT and all(column + len(str(x)) <= WIDTH for x in parts)
        is_short = self.head.endswith("= ") and len(whole) - len(self.head) + 4 <= WIDTH
        if (fits and not is_short) or len(self.head) <= 4:
            first, *rest = (line for part in parts for line in part.lines(column))
            return [" " * indent + self.head + first[column:], *rest]
        hanging = Code("", tuple(parts)).lines(indent + 4)
        return [(" " * indent + self.head).rstrip(), *hanging]


def call(function: str, arguments: Sequence[Code]) -> Code:
    """function(a, b), which can break after each comma."""
    *leading, last = arguments
    return Code(f"{function}(", (*(x.between("", ",") for x in leading), last), ")")


def literal(value: int, ctype: str = "int32_t") -> str:
    """An integer constant whose type holds it on every compiler."""
    if ctype.startswith("u"):
        return f"{value}u"
    for bits in (32, 64):
        if value == word(bits).low:  # C has no literal for it
            return f"INT{bits}_MIN"
    digits = str(abs(value)) if abs(value) <= word(32).high else f"INT64_C({abs(value)})"
    return f"-{digits}" if value < 0 else digits


def quantity(value: Fraction | float, unit: str) -> str:
    """A physical value with its unit, to six digits."""
    return f"{float(value):.6g} {unit}".rstrip()


def count_words(port: Port) -> str:
    """What one count is worth, and the port's zero if it has one."""
    origin = f", and {quantity(0, port.unit)} is the count {port.zero}" if port.zero else ""
    return quantity(port.lsb, port.unit) + origin


def span(values: Interval, lsb: Fraction | None, unit: str, zero: int = 0) -> str:
    """Such as "-20 to 20 N m, stored as -32767 to 32767". `zero` is the count of a physical 0."""
    counts = f"{values.low} to {values.high}"
    if lsb is None or (lsb == 1 and not zero):
        return f"{counts} {unit}".rstrip() if lsb else counts
    low, high = sorted(float((end - zero) * lsb) for end in values)
    physical = f"{low:.5g} to {high:.5g} {unit}".rstrip()
    if max(map(abs, values)) > 2**32:  # too many digits to read
        return f"{physical}, stored in {max(~values.low, values.high).bit_length() + 1} bits"
    return f"{physical}, stored as {counts}"


def sentences(*parts: str) -> list[str]:
    """The parts that are not empty, each with a full stop."""
    return [f"{part.strip().rstrip('.')}." for part in parts if part.strip()]


class Names:
    """Hands out each identifier once, and the same one again for the same key."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = set(taken)
        self._given: dict[object, str] = {}

    def give(self, wanted: str, key: object) -> str:
        """The wanted name, with a number if it is taken."""
        if key not in self._given:
            numbered = (f"{wanted}_{number}" for number in count(2))
            self._given[key] = next(x for x in chain([wanted], numbered) if x not in self.taken)
            self.taken.add(self._given[key])
        return self._given[key]


def macro_name(program: Program, *words: str) -> str:
    """The controller's name and these words, in capitals."""
    return "_".join(re.findall("[A-Za-z0-9]+", " ".join((program.name, *words)))).upper()


def local_name(wanted: str) -> str:
    """The name itself, unless it is reserved or shaped like a board's macro."""
    name = "_".join(re.findall("[A-Za-z0-9]+", wanted))
    if name.isupper():
        name = name.lower()
    try:
        return check_name(name)
    except ValueError:
        return f"{name}_value"


def struct_name(program: Program, routine: Routine, side: str) -> str:
    """The type of a routine's "inputs" or "outputs"."""
    middle = "" if routine.name == "step" else f"_{routine.name}"
    return f"{program.name}{middle}_{side}_t"


def parameters(program: Program, routine: Routine) -> dict[str, str]:
    """Each parameter's declaration. Only the step takes a struct that would be empty."""
    found = {"state": f"{program.name}_state_t *state"}
    if routine.inputs or routine.name == "step":
        found["in"] = f"const {struct_name(program, routine, 'inputs')} *in"
    if routine.outputs or routine.name == "step":
        found["out"] = f"{struct_name(program, routine, 'outputs')} *out"
    return found
