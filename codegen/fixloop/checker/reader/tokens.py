"""C text as tokens and file-scope items, by translation phases 1 to 3 of C99 (5.1.1.2).

`Macros` stands in for the preprocessor. It knows only the directives that a controller's two files
have: integer constants, and the switches that choose a helper's branch by the core.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from fixloop.checker.balls import Unproved, require

_TOKEN = re.compile(
    r"""(?P<blank>[ \t]+ | /\*.*?\*/ | //[^\n]*) | \n
    | "[^"\\\n]*" | [A-Za-z_]\w* | \.?\d(?:[eEpP][+-]|[\w.])*
    | -> | \+\+ | -- | && | \|\| | (?:<<|>>|[-+*/&|^<>=!])=? | [][(){}?:;,.~\#]""",
    re.ASCII | re.DOTALL | re.VERBOSE,
)
# Trigraphs, a lone carriage return, and blanks after a backslash. Each can end a comment or a line
# for one compiler and not for another.
_AMBIGUOUS = re.compile(r"\?\?[=/'()!<>-]|\r|\\[^\S\n]+\n|\0")
SWITCHES = ("INLINE", "KEEP", "SAT", "DSP", "M0")
# Every branch of a known helper gives the same bits. So whichever of these lines a compiler takes,
# the C computes the same. `$` stands for the controller's prefix.
_CONDITIONS = (
    "#if defined(__GNUC__) && !defined(FIXLOOP_PORTABLE)",
    "#if defined(__ARM_FEATURE_SAT) && (defined(__clang__) || (__GNUC__ >= 10))",
    "#if defined(__ARM_FEATURE_SIMD32)",
    "#if defined(__ARM_ARCH_ISA_THUMB) && (__ARM_ARCH_ISA_THUMB == 1)",
    "#if defined($_M0)",
)
_SETTINGS = (
    "#else",
    "#include <arm_acle.h>",
    "#define $_SAT",
    "#define $_DSP",
    "#define $_M0",
    "#define $_INLINE static inline",
    "#define $_INLINE static inline __attribute__((always_inline, unused))",
    "#define $_KEEP(x) (void)(x)",
    '#define $_KEEP(x) __asm__ volatile("" : "+l"(x))',
)
_INTEGER = r"(?:- )?(?:\d+u?|INT64_C \( \d+ \))|INT(?:32|64)_MIN"
_CONSTANT = re.compile(rf"# define (\w+) ({_INTEGER}|\( (?:{_INTEGER}) \))")
_STDINT = re.compile(r"U?INT\w*_(MIN|MAX|C)")


class Token(NamedTuple):
    """A whole directive is one token, with a space between its words: "# if defined ( X )"."""

    text: str
    line: int


def tokenize(text: str) -> list[Token]:
    """Without comments. Raises Unproved for any text that compilers may read differently."""
    text = text.replace("\r\n", "\n")
    require(not _AMBIGUOUS.search(text), "it has characters that compilers read in different ways")
    tokens = []
    for line in _lines(_spliced(text)):
        is_directive = line[0].text == "#"
        tokens += [Token(join_tokens(line), line[0].line)] if is_directive else line
    return tokens


def join_tokens(tokens: Iterable[Token]) -> str:
    """The tokens with one space between them."""
    return " ".join(token.text for token in tokens)


def spell_tokens(text: str) -> str:
    """The tokens of this C, for comparing with those that were read."""
    return join_tokens(tokenize(text))


def items(tokens: Sequence[Token]) -> Iterator[list[Token]]:
    """The directives, declarations and function definitions at file scope."""
    item, depth = list[Token](), 0
    for token in tokens:
        item.append(token)
        depth += {"{": 1, "}": -1}.get(token.text, 0)
        last = ";" if item[0].text in ("typedef", "static") else (";", "}")
        if item[0].text.startswith("#") or (not depth and token.text.startswith(last)):
            yield item
            item = []
    require(not item, "it ends inside a declaration")


def _spliced(text: str) -> str:
    """Joins each line that ends in a backslash to the next. Later lines keep their numbers."""

    def splice(lines: re.Match[str]) -> str:
        return lines[0].replace("\\\n", "") + "\n" * lines[0].count("\\\n")

    return re.sub(r"^(?:.*\\\n)+.*", splice, text, flags=re.MULTILINE)


def _lines(text: str) -> Iterator[list[Token]]:
    """The lines that hold a token. A line break inside a comment ends none."""
    line, number, position = list[Token](), 1, 0
    text += "\n"
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise Unproved(f"line {number}: {text[position]!r} is unexpected")
        word, position = match[0], match.end()
        follows_macro = word == "(" and join_tokens(line[:-1]) == "# define"
        if follows_macro and text.endswith(f"{line[2].text}(", 0, position):
            line[2] = Token(f"{line[2].text}(", number)  # with no blank, it opens the parameters
        elif word == "\n":
            yield from [line] if line else []
            line = []
        elif not match["blank"]:
            line.append(Token(word, number))
        number += word.count("\n")


def capitals(*words: str) -> str:
    """The name of a macro."""
    return "_".join(re.findall("[A-Za-z0-9]+", " ".join(words))).upper()


class Macros:
    """What is defined so far."""

    def __init__(self, name: str) -> None:
        self.prefix = capitals(name)
        self._constants: dict[str, list[str]] = {}
        self._defined = {f"{self.prefix}_{x}" for x in SWITCHES}
        self._conditions = set(map(self.spelled, _CONDITIONS))
        self._settings = set(map(self.spelled, _SETTINGS))
        self._depth = 0

    def spelled(self, text: str) -> str:
        """The tokens of this C, with the controller's prefix for each `$`."""
        return spell_tokens(text.replace("$", self.prefix))

    def claim(self, name: str) -> None:
        """Only the controller's own names may be macros, so none can change a keyword or a type."""
        is_own = bool(re.fullmatch(rf"{self.prefix}_[A-Z0-9_]+", name))
        require(is_own and not _STDINT.fullmatch(name), f"{name} is no macro of this controller")
        require(name not in self._defined, f"{name} is defined twice")
        self._defined.add(name)

    def read(self, directive: str) -> None:
        """Takes in one directive of the source file, or refuses it."""
        if directive in self._conditions:
            self._depth += 1
        elif directive == "# endif":
            self._depth -= 1
        elif directive not in self._settings:
            self._define(directive)

    def require_unconditional(self) -> None:
        """Raises Unproved inside an #if."""
        require(self._depth == 0, "only the switches may depend on the compiler")

    def expand(self, tokens: Sequence[Token]) -> list[Token]:
        """With each constant replaced by its tokens. The body of a constant names no other."""
        # INT64_C may paste a suffix to its argument before that is expanded.
        is_plain = not re.search(r"\bINT64_C\b(?! \( \d+ \))", join_tokens(tokens))
        require(is_plain, "INT64_C is not of a plain number")
        expanded = []
        for text, line in tokens:
            is_known = text in self._constants or text.removeprefix(f"{self.prefix}_") in SWITCHES
            require(is_known or text not in self._defined, f"{text} is not an integer constant")
            expanded += [Token(word, line) for word in self._constants.get(text, [text])]
        return expanded

    def _define(self, directive: str) -> None:
        match = _CONSTANT.fullmatch(directive)
        if match is None:
            raise Unproved("this directive is not known")
        self.require_unconditional()
        self.claim(match[1])
        self._constants[match[1]] = match[2].split()
