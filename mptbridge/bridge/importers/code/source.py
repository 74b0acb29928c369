"""Split exported code into its tables and its functions, and keep every line where it is.

What is taken out of the text leaves its line ends behind, as vertical tabs where they end no statement.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from mptbridge.arrays import Floats
from mptbridge.bridge.importers.code.evaluator import Code
from mptbridge.bridge.importers.code.syntax import (
    DOUBLE,
    MOST_TOKENS,
    SINGLE,
    TABLE,
    Token,
    Unclear,
    tokens_of,
)
from mptbridge.bridge.importers.interface import parse_numbers
from mptbridge.bridge.mat.arrays import AGAIN, sized, whole
from mptbridge.errors import InputError

_COMMENTS = {
    "C": r"""/\*(?s:.*?)(?:\*/|\Z)|//(?:\\\n|.)*+|(?P<text>"(?:\\.|[^"\n])*+"|'(?:\\.|[^'\n])')|\\\n""",
    "MATLAB": r"^[ \t]*+%\{[ \t]*+$(?s:.*?)(?:^[ \t]*+%\}[ \t]*+$|\Z)|[%#].*|\.\.\..*\n?"
    r"""|(?P<text>(?<![\w)\]'.])'(?:[^'\n]|'')*+'|"[^"\n]*+")""",
    "Python": r"""(?P<text>(?:\b[rf])?(?:('''|\"\"\")(?s:.*?)(?:\2|\Z)|'(?:\\.|[^'\n])*+'|"(?:\\.|[^"\n])*+"))"""
    r"|#.*|\\\n",
}
_NAME = r"(?:MPT|EXPCON)_\w++"
_DIRECTIVE = re.compile(r"^[ \t\v]*+#[ \t]*+(\w*+)(.*)", re.MULTILINE)
_PLACEMENT = (
    r'(?:section|aligned|used|unused|progmem|noinline|always_inline)(?:__)?\s*+(?:\([\w\s"]*+\)\s*+)?'
)
# These tell the compiler only where to put a table or a function.
_ATTRIBUTE = re.compile(
    rf"__attribute__\s*+\(\((?:\s*+(?:__)?{_PLACEMENT},?)++\)\)|\b(?:_Alignas|alignas|__ALIGNED)\s*+\(\w++\)"
)
_C_ARRAY = re.compile(rf"\b({_NAME})\s*+\[[\w\s*+]*+\]([\w\s]{{0,80}}+)=\s*+\{{([^{{}}#]*+)\}}")
_PYTHON_VALUE = re.compile(rf"^({_NAME})\s*+=\s*+(?:\[([^][]*+)\]|([^\s;]++))[ \t;]*+$", re.MULTILINE)
_MOST_CONDITIONS = 6


def without_comments(text: str, language: str) -> str:
    """Strings are left empty."""
    if language == "Python":
        text = re.sub(r"""\bfloat\(["'][iI]nf["']\)""", "inf", text)
    comment = re.compile(_COMMENTS[language], re.MULTILINE)
    return comment.sub(lambda found: taken(found, '""' if found["text"] else " "), text.replace("\v", " "))


def taken(found: re.Match[str], instead: str = "") -> str:
    return instead + "\v" * (found[0].count("\n") + found[0].count("\v"))


def refuse_missing(name: str, code: str) -> InputError:
    """For a table that was not found. If the code sets it in some other way, that line is refused."""
    if found := re.search(rf"\b{name}\b(?:\s*+\[[^]]*+\][^;=\n]*+|\s*+)=(?!=)", code):
        raise Unclear(line_at(code, found.start()), f"does not give {name} as plain numbers")
    return InputError(f"It has no {name}, or not in the form that is exported. {AGAIN}")


def line_at(code: str, place: int) -> int:
    return 1 + code.count("\n", 0, place) + code.count("\v", 0, place)


def script_code(code: str, language: str) -> Code:
    """Of MATLAB or Python."""
    parts: list[list[Token]] = []
    tokens = list(tokens_of(code))
    for before, token in zip([None, *tokens], tokens, strict=False):
        starts_line = token.text != "\n" and (before is None or before.text == "\n")
        starts_part = token.column == 0 if language == "Python" else token.text == "function"
        if starts_line and (starts_part or not parts):
            parts.append([])
        if parts:
            parts[-1].append(token)
    functions: dict[str, list[Token]] = {}
    loose = []
    for part in parts:
        texts = [token.text for token in part]
        if texts[0] in ("def", "function") and "(" in texts:
            _add(functions, part)
        elif language == "MATLAB" or texts[0] == "@":
            raise Unclear(part[0].line)
        elif texts[:3] != ["if", "__name__", "=="]:  # That part does not run when the law is imported.
            loose.append(part)
    return Code(functions, loose)


def _add(functions: dict[str, list[Token]], tokens: list[Token]) -> None:
    name = tokens[[token.text for token in tokens].index("(") - 1]
    if functions.setdefault(name.text, tokens) is not tokens:
        raise Unclear(name.line, f"defines {name.text} again")


class CSource:
    """The MPT_ and EXPCON_ tables and constants of a C file, or of a port to Python lists, and its code."""

    def __init__(self, text: str) -> None:
        self._bodies: dict[str, str] = {}
        self._read: set[str] = set()
        self.arrays: dict[str, set[str]] = {}  # the words around the name of each
        is_c = re.search(r"^[ \t]*+#[ \t]*+define\s++(MPT|EXPCON)_", text, re.MULTILINE)
        self.language = "C" if is_c else "Python"
        code = without_comments(text, self.language)
        if is_c:
            code = _ATTRIBUTE.sub(lambda found: taken(found, " PROGMEM " * ("progmem" in found[0])), code)
            self._code = _C_ARRAY.sub(self._take_array, code)
            self.versions = self._versions(_sections(self._code))
        else:
            self._code = _PYTHON_VALUE.sub(self._take_value, code)
            self.versions = [script_code(self._code, "Python")]
        # In each version, the functions that have to do with the tables.
        self.evaluators = [each.reaching(list(self.arrays), list(self._bodies)) for each in self.versions]
        self._words = set[str]().union(*map(Code.words, self.versions, self.evaluators))

    def __contains__(self, name: str) -> bool:
        return name in self._bodies

    @property
    def has_evaluator(self) -> bool:
        return bool(self._words)

    @property
    def longest(self) -> int:
        return max(body.count(",") + 1 for body in self._bodies.values())

    def unread(self) -> set[str]:
        """The macros, variables and functions that are neither the tables read so far nor their evaluator."""
        names = {name for code in self.versions for name in code.functions} - self._words
        if self.has_evaluator:  # It is known not to depend on anything else.
            return names
        loose = ("".join(f" {token.text}" for token in part) for code in self.versions for part in code.loose)
        names |= {name for part in loose for name in re.findall(r"(\w+) (?:\[[^=]*)?=", part)[:1]}
        macros = re.findall(r"define[ \t]+(\w+)(?:\(|[ \t]+\S)", self._code)
        return {*names, *self.arrays, *macros} - self._read

    def uses(self, name: str) -> bool:
        """Whether the table is there and, if the evaluator is too, that reads it."""
        return name in self and (not self.has_evaluator or name in self._words)

    @property
    def is_single(self) -> bool:
        """Whether any table, or the evaluator, may be in single precision."""
        narrow = (word for word in self._words if word in SINGLE | {"real_T"} or word.startswith("pgm_read"))
        return (self.language == "C" and any(narrow)) or any(map(self._is_single, self.arrays))

    def number(self, name: str) -> float:
        return float(sized(name, self._numbers(name), 1)[0])

    def count(self, name: str, least: int = 1) -> int:
        return whole(name, self.number(name), least)[0]

    def counts(self, name: str, length: int) -> list[int]:
        return whole(name, sized(name, self._numbers(name), length))

    def table(self, name: str, *shape: int) -> Floats:
        """As the compiler stores it. One length may be -1."""
        values = self._numbers(name)
        if self.language == "C" and not self.arrays.get(name, set()) & (SINGLE | DOUBLE):
            raise InputError(f"{name} is neither float nor double. Declare it as the type that it has.")
        if self._is_single(name):
            with np.errstate(over="ignore"):
                values = values.astype(np.float32).astype(float)
        free = max(1, values.size // abs(int(np.prod(shape, dtype=object))))
        return sized(name, values, *(free if length < 0 else length for length in shape))

    def _is_single(self, name: str) -> bool:
        """On the AVR boards that have PROGMEM, a double has 32 bits. So has a number that ends in f."""
        words = self.arrays.get(name, set())
        is_declared = bool(words & SINGLE) or ("PROGMEM" in words and bool(words & DOUBLE))
        return is_declared or bool(re.search(r"[0-9.][fF]\b", self._bodies.get(name, "")))

    def _numbers(self, name: str) -> Floats:
        if name not in self:
            raise refuse_missing(name, self._code)
        self._read.add(name)
        body = re.sub(r"(?<=[0-9.])[fFlLuU]{1,2}\b", "", self._bodies[name]).strip().removesuffix(",")
        if re.search(r"(?<![\w.+-])[-+]?0[0-9]++(?![.eE])", body):
            raise InputError(f"{name} has a number with a leading 0, which C reads as octal. {AGAIN}")
        words = [word.strip().removeprefix("(").removesuffix(")") for word in body.split(",")]
        return parse_numbers(name, words)

    def _define(self, name: str, body: str) -> None:
        if self._bodies.setdefault(name, body).split() != body.split():
            raise InputError(f"It defines {name} twice. Give one export, as it was written.")

    def _take_array(self, found: re.Match[str]) -> str:
        before = re.split(r"[;{}]", found.string[max(0, found.start() - 200) : found.start()])[-1]
        self._define(found[1], found[3])
        self.arrays[found[1]] = set(re.findall(r"\w+", f"{_DIRECTIVE.sub('', before)} {found[2]}"))
        return taken(found, TABLE)

    def _take_value(self, found: re.Match[str]) -> str:
        self._define(found[1], found[2] or found[3] or "")
        if found[2]:
            self.arrays[found[1]] = set()
        return taken(found)

    def _versions(self, sections: Sequence["_Section"]) -> list[Code]:
        """The code that is compiled under each outcome of its `#if` conditions, each version once."""
        conditions = {each.condition: each.line for each in sections if each.condition not in ("", "0", "1")}
        if len(conditions) > _MOST_CONDITIONS:
            raise Unclear(max(conditions.values()), f"has one of more than {_MOST_CONDITIONS} #if conditions")
        versions = {}
        for outcomes in product((True, False), repeat=len(conditions)):
            holds = dict(zip(conditions, outcomes, strict=True)) | {"0": False, "1": True}
            tokens = tuple(islice(self._compiled(sections, holds), MOST_TOKENS + 1))
            if len(tokens) > MOST_TOKENS:
                raise Unclear(tokens[-1].line, "lies in more code than is read")
            versions[tokens] = _c_code(tokens)
        return list(versions.values())

    def _compiled(self, sections: Sequence["_Section"], holds: Mapping[str, bool]) -> Iterator[Token]:
        macros: dict[str, _Macro] = {}
        chains: list[list[_Section]] = []  # each open `#if`, with its `#elif` and `#else` so far

        def passes(branch: _Section) -> bool:
            return branch.directive == "else" or holds.get(branch.condition) == (branch.directive != "ifndef")

        for section in sections:
            directive, rest, line, tokens = section
            if directive in ("if", "ifdef", "ifndef"):
                chains.append([section])
            elif directive in ("elif", "else", "endif"):
                if not chains:
                    raise Unclear(line, "belongs to no #if")
                chains[-1:] = [] if directive == "endif" else [[*chains[-1], section]]
            name, body = re.findall(r"(?s)\s*(\w*)(.*)", rest)[0]
            # A macro that is made of names, such as a scaled tolerance, is refused when its number is read.
            is_constant = directive in ("define", "undef") and re.fullmatch(_NAME, name) and body[:1] != "("
            if is_constant or any(token.text == TABLE for token in tokens):
                # Only a guard against a second inclusion may stand around the data.
                for *_, last in chains:
                    if last.directive != "ifndef" or (last.condition == name and body.strip()):
                        raise Unclear(last.line, f"makes the data depend on #{last.directive}")
            if not all(passes(chain[-1]) and not any(map(passes, chain[:-1])) for chain in chains):
                continue
            if directive in ("define", "undef") and name in {*SINGLE, *DOUBLE, *self.arrays}:
                raise Unclear(line, f"changes what {name} means")
            if is_constant:
                self._define(name, body if directive == "define" else "undefined")
            elif directive == "define":
                macros[name] = _macro(body, line)
            elif directive == "undef":
                macros.pop(name, None)
            elif directive == "include":  # It is passed over between functions, and refused within one.
                yield from (Token(text, line, 0) for text in "#;")
            yield from _expanded(tokens, macros)


class _Section(NamedTuple):
    """A directive of the preprocessor, and the code up to the next."""

    directive: str
    rest: str
    line: int
    tokens: list[Token]

    @property
    def condition(self) -> str:
        return " ".join(self.rest.split()) if self.directive in ("if", "ifdef", "ifndef", "elif") else ""


class _Macro(NamedTuple):
    parameters: list[str] | None
    body: list[Token]


def _sections(code: str) -> list[_Section]:
    sections, line, parts = [], 1, ["", "", *_DIRECTIVE.split(code.replace("\v#", "\n#"))]
    for directive, rest, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        tokens = tokens_of(text, line + rest.count("\v"))
        sections.append(_Section(directive, rest, line, [token for token in tokens if token.text != "\n"]))
        line += line_at(rest + text, len(rest + text)) - 1
    return sections


def _macro(definition: str, line: int) -> _Macro:
    if not definition.startswith("("):
        return _Macro(None, list(tokens_of(definition, line)))
    parameters, _, body = definition[1:].partition(")")
    return _Macro(re.findall(r"\w+", parameters), list(tokens_of(body, line)))


def _expanded(tokens: Sequence[Token], macros: Mapping[str, _Macro]) -> Iterator[Token]:
    """With the macros replaced, on the line that uses them."""
    waiting = list(reversed(tokens))
    for _ in range(2 * MOST_TOKENS):
        if not waiting:
            return
        token = waiting.pop()
        macro = macros.get(token.text)
        is_called = bool(waiting) and waiting[-1].text == "("
        if macro is None or (macro.parameters is not None and not is_called):
            yield token
            continue
        arguments: list[list[Token]] = []
        depth = 0
        while macro.parameters is not None and waiting and (depth or not arguments):
            depth += ((part := waiting.pop()).text == "(") - (part.text == ")")
            if depth == 1 and part.text in "(,":
                arguments.append([])
            elif depth:
                arguments[-1].append(part)
        given = dict(zip(macro.parameters or (), arguments, strict=False))
        body = [part for each in macro.body for part in given.get(each.text, [each])]
        if len(body) + len(waiting) > MOST_TOKENS:
            break
        waiting += (part._replace(line=token.line) for part in reversed(body))
    raise Unclear(token.line, "has a macro that does not come to an end")


def _c_code(tokens: Sequence[Token]) -> Code:
    functions: dict[str, list[Token]] = {}
    loose, depth, start = [], 0, 0
    for end, token in enumerate(tokens, 1):
        if token.text not in ("{", "}", ";"):
            continue
        depth += (token.text == "{") - (token.text == "}")
        is_group = tokens[start].text in ("extern", "namespace") and tokens[end - 2].text != ")"
        # The braces of `extern "C"` and of a namespace hide nothing.
        if depth < 0 or (depth == 1 and is_group):
            depth, start = 0, end
        elif depth == 0:
            part, start = list(tokens[start:end]), end
            head = "".join(token.text for token in part).partition("{")[0]
            if token.text == "}" and "(" in head and "=" not in head:
                _add(functions, part)
            elif token.text == "}" or "=" in head:  # The others only declare a name.
                loose.append(part)
    if depth:
        raise InputError(f"Its braces do not match, so it is damaged or cut short. {AGAIN}")
    return Code(functions, loose)
