"""What all answers share: their figures, and how they are stored in a result file."""

from dataclasses import Field, fields
from typing import Any, ClassVar, Protocol

from mptbridge.arrays import Floats
from mptbridge.geometry.polytopes import Polytopes


class Answer(Protocol):
    """A frozen dataclass. The fields that its `repr` shows are its figures, and the others its evidence.

    Each figure is an attribute of `Result`, a key of its summary and a field of `info` in the result file, from
    which it is read back by its annotation. One that may be None may be missing from an older file.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]


def figure_types(kind: type[Answer]) -> dict[str, Any]:
    return {entry.name: entry.type for entry in fields(kind) if entry.repr}


class Stored(Protocol):
    """The variables of a result file. One that is missing or of another shape raises `InputError`."""

    def has(self, name: str) -> bool:
        """Whether it is there, and not empty. A dot leads into a struct, as in 'info.volume'."""

    def array(self, name: str, shape: tuple[int, ...] | None = None) -> Floats: ...

    def table(self, name: str, columns: int) -> Floats:
        """A matrix with one row or more."""

    def polytopes(self, prefix: str, states: int) -> Polytopes:
        """As `polytope_variables` wrote them. There are none if the variables are absent."""

    def claims(self, kind: type[Answer]) -> bool:
        """Whether it has any figure of such an answer."""

    def figures(self, kind: type[Answer]) -> dict[str, Any]: ...


def polytope_variables(prefix: str, polytopes: Polytopes) -> dict[str, Any]:
    return {f"{prefix}H": polytopes.H, f"{prefix}rows": polytopes.rows.astype(float)[:, None]}
