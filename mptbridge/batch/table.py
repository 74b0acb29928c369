"""The outcomes of many verifications."""

from dataclasses import dataclass
from typing import Any

from mptbridge.results.report import NO_TEX, UNPROVEN, element, headline, table
from mptbridge.results.result import Result

_HEAD = ("System", "Verdict", "Volume", "Seconds", "Notes")


@dataclass(frozen=True, eq=False)
class Row:
    """One system's `result`, or the `error` that left it without one. `error` may also say that `file` was lost."""

    name: str
    result: Result | None = None
    error: str | None = None
    reused: bool = False  # whether the result was read from the folder, and proven again
    file: str | None = None
    _failure_code: int = 0  # the exit code that the error alone would give

    @property
    def _passes(self) -> bool:
        return self.result is not None and self.result._passes

    def summary(self) -> dict[str, Any]:
        figures = self.result.summary() if self.result else {"status": "failed", "certified": False}
        row = {"name": self.name, "error": self.error, "reused": self.reused, "result_file": self.file}
        return row | figures

    def _cells(self) -> tuple[str, ...]:
        notes = [f"{self.error.rstrip('.')}."] if self.error else []
        if self.result is None:
            return self.name, "FAILED", "", "", " ".join(notes)
        result = self.result
        verdict = headline(result._review)
        if not result.certified:
            notes.append(f"{result.reason[:1].upper()}{result.reason[1:]}.")
        notes += verdict.warnings
        title = verdict.title.upper() if verdict.level == UNPROVEN else verdict.title
        volume = f"{result.volume:.6g}" * result.certified
        return self.name, title, volume, "reused" if self.reused else f"{result.seconds:.2f}", " ".join(notes)


@dataclass(frozen=True, eq=False)
class Table:
    """A row for each system, in the order given. True only if every one is certified."""

    rows: tuple[Row, ...]

    def __bool__(self) -> bool:
        return all(row._passes for row in self.rows)

    def summary(self) -> list[dict[str, Any]]:
        """The rows, as `--json` prints them."""
        return [row.summary() for row in self.rows]

    def __str__(self) -> str:
        rows = [row._cells() for row in self.rows]
        widths = [max(len(cells[column]) for cells in (_HEAD, *rows)) for column in range(4)]
        lines = []
        for name, verdict, volume, seconds, notes in ((*_HEAD[:4], ""), *rows):
            figures = f"{volume:>{widths[2]}}  {seconds:>{widths[3]}}"
            lines.append(f"{name:{widths[0]}}  {verdict:{widths[1]}}  {figures}".rstrip())
            lines += [f"    {notes}"] * bool(notes)
        return "\n".join([*lines, self._total()])

    def _repr_html_(self) -> str:
        rows = table(_HEAD, (row._cells() for row in self.rows))
        return str(element("div", rows, element("p", self._total()), class_=NO_TEX))

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))

    def _total(self) -> str:
        passed = [row.result for row in self.rows if row._passes and row.result]
        converted = sum(result.conversion != "none" for result in passed)
        only = f", {converted} of them only in a continuous-time approximation" * bool(converted)
        alone = " Each is proven on its own: switching between them is not covered." * (len(passed) > 1)
        return f"{len(passed)} of {len(self.rows)} certified{only}.{alone}"
