"""Parse the small part of C, MATLAB and Python in which exported evaluators are written.

All three give the same kind of tree. Whatever lies outside that part raises `Unclear`, with its line.
"""

import re
from collections import ChainMap
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

SINGLE = frozenset({"float", "float32_t", "real32_T"})
DOUBLE = frozenset({"double", "float64_t", "real64_T"})
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
UPDATES = ("+=", "-=", "*=", "/=", "&=", "|=")
TABLE = "$"  # stands where a C table was
MOST_TOKENS = 200_000

_TOKEN = re.compile(r'(?:[0-9]|\.[0-9])(?:[eE][-+]|[\w.])*+|\w++|""|\+\+|--|->|&&|\|\||[-+*/&|<>=!~]=|\S|\n')
_NUMBER = re.compile(r"((?!0[0-9])(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)[fFlLuU]{0,3}")
_TYPE = re.compile(r"void|float|double|(?:un)?signed|long|short|int|char|bool|\w+_[tT]")
_SPELLINGS = {"&&": "and", "||": "or", "~=": "!="}
_RANKS = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 3), "+": 5, "-": 5, "*": 6, "/": 6}
_PRINTING = {"printf", "fprintf", "puts", "print", "println", "disp", "warning", "tic", "toc"}
_WITHOUT_EFFECT = {"if", "elif", "else", "abs", "fabs", "str", "len", "isnan", "format", *_PRINTING}


class Unclear(Exception):
    """What a line does cannot be shown to leave the law as its tables state it."""

    def __init__(self, line: int, reason: str = "is not understood") -> None:
        self.line, self.reason = line, reason


class Token(NamedTuple):
    text: str
    line: int
    column: int


class Node(NamedTuple):
    """An expression or a statement. `kind` is its operator or keyword."""

    kind: str
    line: int
    parts: tuple[Any, ...]


class Function(NamedTuple):
    line: int
    parameters: list[str]
    body: list[Node]
    results: Sequence[str] = ()  # MATLAB's output variables
    writable: Sequence[str] = ()  # the parameters through which it may give its value


def tokens_of(code: str, first_line: int = 1) -> Iterator[Token]:
    """Comments are gone, and strings are empty. A vertical tab stands for a line end that ends no statement."""
    line, start, depth = first_line, 0, 0
    for count, found in enumerate(re.finditer(rf"\v|{_TOKEN.pattern}", code)):
        text = found[0]
        if count > MOST_TOKENS:
            raise Unclear(line, "lies in more code than is read")
        depth += (text in "([") - (text in ")]")
        if text != "\v" and (text != "\n" or depth <= 0):
            yield Token(text, line, len(code[start : min(found.start(), start + 200)].expandtabs()))
        if text in "\n\v":
            line, start = line + 1, found.end()


class Parser:
    """Expressions and simple statements. A subclass adds the blocks of its language."""

    ranks = _RANKS

    def __init__(self, name: str, tokens: Sequence[Token], tables: Sequence[str]) -> None:
        self.name, self.tokens, self.tables, self.at = name, tokens, tables, 0

    def function(self) -> Function:
        raise NotImplementedError

    def variable(self, name: str) -> str:
        """A name that no variable of another function or block has."""
        return name if name in self.tables else f"{name} in {self.name}"

    def stored(self, target: Node, value: Node) -> Node:
        """The value, as the target holds it."""
        return value

    @property
    def line(self) -> int:
        return self.tokens[min(self.at, len(self.tokens) - 1)].line

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead].text if self.at + ahead < len(self.tokens) else ""

    def accept(self, *texts: str) -> str:
        """Move past the next token and return it, if it is one of these."""
        text = self.peek() if self.peek() in texts else ""
        self.at += bool(text)
        return text

    def expect(self, *texts: str) -> None:
        if not self.accept(*texts):
            raise Unclear(self.line)

    def word(self) -> str:
        if not (text := self.peek()).isidentifier():
            raise Unclear(self.line)
        return self.accept(text)

    def node(self, kind: str, *parts: Any) -> Node:
        return Node(kind, self.tokens[min(self.at, len(self.tokens)) - 1].line, parts)

    def listed(self, closing: str) -> list[Node]:
        """Arguments or subscripts, up to their closing bracket."""
        entries = []
        while not self.accept(closing):
            entries.append(self.entry())
            if self.peek() != closing:
                self.expect(",")
        return entries

    def entry(self) -> Node:
        return self.expression()

    def expression(self, least: int = 1) -> Node:
        """With operators of at least this rank."""
        left, last = self.operand(), ""
        while (rank := self.ranks.get(operator := _SPELLINGS.get(self.peek(), self.peek()), 0)) >= least:
            if operator in COMPARISONS and last in COMPARISONS:  # The languages differ on `a < b < c`.
                raise Unclear(self.line)
            self.at += 1
            left, last = self.node(operator, left, self.expression(rank + 1)), operator
        return left

    def operand(self) -> Node:
        if sign := self.accept("-", "+"):
            return self.node(sign, self.node("number", 0), self.operand())
        value = self.atom()
        while (longer := self.suffixed(value)) is not None:
            value = longer
        return value

    def atom(self) -> Node:
        if self.accept("("):
            value = self.expression()
            self.expect(")")
            return value
        if self.accept('""'):
            return self.node("unknown")
        if number := _NUMBER.fullmatch(self.peek()):
            self.at += 1
            return self.node("number", int(size) if (size := float(number[1])).is_integer() else size)
        name = self.word()
        if self.accept("("):
            return self.node("call", name, self.variable(name), self.listed(")"))
        return self.node("name", name, self.variable(name))

    def suffixed(self, value: Node) -> Node | None:
        return self.node("index", value, self.listed("]")) if self.accept("[") else None

    def simple(self) -> list[Node]:
        """An assignment or a call."""
        start, target = self.at, self.expression()
        if operator := self.accept("=", *UPDATES):
            value = self.expression()
            value = value if operator == "=" else self.node(operator[0], target, value)
            return [Node("=", target.line, (target, self.stored(target, value), operator))]
        prints = target.kind in ("call", "name") and target.parts[0] in _PRINTING
        return [] if target.kind == "unknown" or (prints and self.only_reads(start)) else [target]

    def branch(self, start: int, test: Node, yes: list[Node], no: list[Node]) -> list[Node]:
        """An `if`. One that only prints is left out, whatever it tests."""
        return [Node("if", test.line, (test, yes, no))] if yes or no or not self.only_reads(start) else []

    def only_reads(self, start: int) -> bool:
        """Whether the tokens from `start` to here call nothing that could change an array."""
        pairs = pairwise(token.text for token in self.tokens[start : self.at])
        return all(name in _WITHOUT_EFFECT for name, after in pairs if after == "(" and name.isidentifier())


class CParser(Parser):
    def function(self) -> Function:
        self.scope: ChainMap[str, str] = ChainMap()
        self.types: dict[str, frozenset[str]] = {}
        self.returned = self.type_words()
        line, parameters, writable, body = self.line, [], [], []
        self.word()
        self.expect("(")
        while not self.accept(")"):
            if not (self.peek(1) == ")" and self.accept("void")):
                start, target = self.at, self.declared(self.type_words())
                self.length()
                parameters.append(target.parts[1])
                texts = {token.text for token in self.tokens[start : self.at]}
                writable += [target.parts[1]] * bool(texts & {"*", "["} and "const" not in texts)
                body.append(self.node("=", target, self.stored(target, target), "="))
                self.accept(",")
        return Function(line, parameters, body + self.statement(), writable=writable)

    def variable(self, name: str) -> str:
        return self.scope.get(name, name)

    def stored(self, target: Node, value: Node) -> Node:
        while target.kind == "index":
            target = target.parts[0]
        words = self.types.get(target.parts[1]) if target.kind == "name" else None
        return self.node("outside", value) if words is None else self.node("cast", words, value)

    def type_words(self) -> frozenset[str]:
        """The words before the name in a declaration. There are none in any other statement."""
        words = set()
        while self.peek().isidentifier() and (self.peek(1).isidentifier() or self.peek(1) == "*"):
            words.add(self.word())
        if words & {"goto", "do", "case", "throw", "extern"}:
            raise Unclear(self.line)
        return frozenset(words)

    def declared(self, words: frozenset[str]) -> Node:
        while self.accept("*", "const", "restrict", "__restrict"):
            pass
        if (name := self.word()) in self.tables:
            raise Unclear(self.line, "hides a table")
        self.scope[name] = unique = f"{name} in {self.name} at {self.at}"
        self.types[unique] = words
        return self.node("name", name, unique)

    def length(self) -> list[Node]:
        return self.listed("]") if self.accept("[") else []

    def operand(self) -> Node:
        if self.accept("!"):
            return self.node("not", self.operand())
        if self.accept("*"):
            return self.node("index", self.operand(), [self.node("number", 0)])
        if self.accept("&"):
            if (entry := self.operand()).kind != "index":
                raise Unclear(self.line, "takes the address of a variable")
            return self.node("+", entry.parts[0], *entry.parts[1])
        if self.peek() == "(" and _TYPE.fullmatch(self.peek(1)) and self.peek(1) not in self.scope:
            self.expect("(")
            words = self.type_words() | {self.word()}
            self.expect(")")
            return self.node("cast", words, self.operand())
        return super().operand()

    def suffixed(self, value: Node) -> Node | None:
        if not self.accept(".", "->"):
            return super().suffixed(value)
        name = self.word()
        return self.node("call", name, "", self.listed(")")) if self.accept("(") else self.node("unknown")

    def simple(self) -> list[Node]:
        statements = []
        words = self.type_words()
        while self.peek() not in (";", ")"):
            if self.peek(1) == TABLE:  # It has been read already.
                self.at += 2
                break
            statements += self.declaration(words) if words else self.stepped() or super().simple()
            if not self.accept(","):
                break
        return statements

    def stepped(self) -> list[Node]:
        """`i++` and its like, as whole statements only."""
        start, before = self.at, self.accept("++", "--")
        target = self.operand()
        if not (step := before or self.accept("++", "--")):
            self.at = start
            return []
        value = self.node(step[0], target, self.node("number", 1))
        return [self.node("=", target, self.stored(target, value), "=")]

    def declaration(self, words: frozenset[str]) -> list[Node]:
        target = self.declared(words)
        length, fill = self.length(), self.node("unknown")
        if self.accept("="):
            if length:  # Only `= {0}`.
                for text in "{0}":
                    self.expect(text)
            given = self.node("number", 0) if length else self.expression()
            # A static variable has its first value in the first call only.
            fill = fill if "static" in words and "const" not in words else given
        value = self.node("array", *length, fill) if length else self.stored(target, fill)
        return [self.node("=", target, value, "=")]

    def statement(self) -> list[Node]:
        start, outer = self.at, self.scope
        if keyword := self.accept("{", "if", "while", "for"):
            self.scope = outer.new_child()
            statements = self.block() if keyword == "{" else self.controlled(keyword, start)
            self.scope = outer
            return statements
        if keyword := self.accept("break", "continue", "return"):
            value = [] if self.peek() == ";" else [self.node("cast", self.returned, self.expression())]
            statements = [self.node(keyword, *value)]
        else:
            statements = self.simple()
        self.expect(";")
        return statements

    def block(self) -> list[Node]:
        statements = []
        while not self.accept("}"):
            statements += self.statement()
        return statements

    def controlled(self, keyword: str, start: int) -> list[Node]:
        self.expect("(")
        first = self.statement() if keyword == "for" else []
        test = self.expression()
        step = self.simple() if keyword == "for" and self.accept(";") else []
        self.expect(")")
        body = self.statement()
        if keyword == "if":
            return self.branch(start, test, body, self.statement() if self.accept("else") else [])
        return [*first, Node("while", test.line, (test, body, step))]


class MatlabParser(Parser):
    ranks = _RANKS | {":": 4}
    _ENDS = ("end", "endif", "endfor", "endwhile", "endfunction")

    def function(self) -> Function:
        line = self.line
        self.expect("function")
        results = self.names("]") if self.accept("[") else [self.variable(self.word())]
        self.expect("=")
        self.word()
        self.expect("(")
        parameters, body = self.names(")"), self.block()
        self.accept(*self._ENDS)
        while self.accept("\n", ";", ","):
            pass
        if self.peek():
            raise Unclear(self.line, "follows the end of a function")
        return Function(line, parameters, body, results)

    def names(self, closing: str) -> list[str]:
        names = []
        while not self.accept(closing):
            names.append(self.accept("~") or self.variable(self.word()))
            self.accept(",")
        return names

    def only_reads(self, start: int) -> bool:
        return True  # Arguments are passed by value.

    def entry(self) -> Node:
        return self.node("slice", None, None) if self.accept(":") else self.expression()

    def operand(self) -> Node:
        return self.node("not", self.operand()) if self.accept("~", "!") else super().operand()

    def atom(self) -> Node:
        if not self.accept("["):
            return super().atom()
        rows: list[list[Node]] = [[]]
        while not self.accept("]"):
            rows[-1].append(self.expression())
            rows += [[]] * (self.accept(",", ";") == ";")
        return self.node("matrix", rows)

    def suffixed(self, value: Node) -> Node | None:
        return self.node("call", "transpose", "", [value]) if self.accept("'") else None

    def block(self) -> list[Node]:
        statements = []
        while self.peek() not in ("", "else", "elseif", *self._ENDS):
            if not self.accept("\n", ";", ","):
                statements += self.statement()
        return statements

    def statement(self) -> list[Node]:
        if self.accept("if"):
            return self.conditional()
        if keyword := self.accept("for", "while"):
            counter = [self.variable(self.word())] if keyword == "for" else []
            self.accept("=")
            head, body = self.expression(), self.block()
            self.expect(*self._ENDS)
            return [Node(keyword, head.line, (head, body, counter))]
        if keyword := self.accept("break", "continue", "return"):
            statements = [self.node(keyword)]
        elif self.accept("["):
            names = self.names("]")
            self.expect("=")
            statements = [self.node("unpack", names, self.atom())]
        else:
            statements = self.simple()
        if self.peek() not in ("", *self._ENDS):
            self.expect("\n", ";", ",")
        return statements

    def conditional(self) -> list[Node]:
        test, yes = self.expression(), self.block()
        if self.accept("elseif"):
            return self.branch(0, test, yes, self.conditional())
        no = self.block() if self.accept("else") else []
        self.expect(*self._ENDS)
        return self.branch(0, test, yes, no)


class PythonParser(Parser):
    def function(self) -> Function:
        line, parameters = self.line, []
        self.at += 3  # `def`, the name and the bracket
        while not self.accept(")"):
            parameters.append(self.variable(self.word()))
            while self.accept(":", "="):
                self.expression()
            self.accept(",")
        if self.accept("->"):
            self.expression()
        body = self.block(0)
        if self.peek():
            raise Unclear(self.line)
        return Function(line, parameters, body, writable=parameters[1:])

    def entry(self) -> Node:
        if self.accept("dtype"):
            self.expect("=")
            self.expect("object", "float")
            return self.node("unknown")
        first = None if self.peek() == ":" else self.expression()
        if first is not None and self.peek() != ":":
            return first
        self.expect(":")
        return self.node("slice", first, None if self.peek() in (",", "]") else self.expression())

    def operand(self) -> Node:
        return self.node("not", self.expression(_RANKS["<"])) if self.accept("not") else super().operand()

    def atom(self) -> Node:
        if self.peek(1) == "." and self.accept("np", "numpy", "math"):
            self.expect(".")
        return self.node("list", self.listed("]")) if self.accept("[") else super().atom()

    def suffixed(self, value: Node) -> Node | None:
        if not self.accept("."):
            return super().suffixed(value)
        if self.accept("T"):
            return self.node("call", "transpose", "", [value])
        name = self.word()
        self.expect("(")
        return self.node("call", name, "", [value, *self.listed(")")])

    def column(self) -> int:
        """Of the next statement."""
        while self.accept("\n"):
            pass
        return self.tokens[self.at].column if self.peek() else -1

    def block(self, outer: int) -> list[Node]:
        self.expect(":")
        if self.peek() != "\n":
            return self.simple_line()
        statements = []
        while (column := self.column()) > outer:
            statements += self.statement(column)
        return statements

    def statement(self, column: int) -> list[Node]:
        start = self.at
        if self.accept("if", "elif"):
            test, yes = self.expression(), self.block(column)
            other = self.peek() if self.column() == column else ""
            no = self.statement(column) if other == "elif" else []
            return self.branch(start, test, yes, self.block(column) if other and self.accept("else") else no)
        if keyword := self.accept("for", "while"):
            counter = [self.variable(self.word())] if keyword == "for" else []
            self.accept("in")
            head = self.expression()
            return [Node(keyword, head.line, (head, self.block(column), counter))]
        return self.simple_line()

    def simple_line(self) -> list[Node]:
        statements = []
        while self.peek() and not self.accept("\n"):
            if keyword := self.accept("break", "continue", "return", "raise"):
                values = [] if self.peek() in ("", "\n", ";") else [self.expression()]
                while self.accept(","):
                    values.append(self.expression())
                statements.append(self.node(keyword, *values))
            elif not self.accept("pass"):
                statements += self.simple()
            if self.peek() not in ("", "\n"):
                self.expect(";")
        return statements


PARSERS: dict[str, type[Parser]] = {"C": CParser, "MATLAB": MatlabParser, "Python": PythonParser}
