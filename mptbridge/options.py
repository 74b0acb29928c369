"""The table of options, which serves Python, the command line, MATLAB and the reference.

A row has the option's name, the kind of its value, its meaning and any default. The row `time_limit` is the argument
`time_limit=`, the flag `--time-limit` and MATLAB's `'TimeLimit'`. The groups are typed dictionaries, so that type
checkers read the same table. After a change, `python tests/test_options.py` renews docs/api.md and MATLAB's help.

Nothing heavy is imported here, so that `--help` answers at once.
"""

import inspect
import re
import textwrap
from argparse import ArgumentTypeError
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypedDict, TypeVar, get_args

from mptbridge.errors import InputError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

T = TypeVar("T")


def number_list(text: str) -> list[float]:
    """Numbers separated by commas or spaces, with or without MATLAB's brackets."""
    try:
        return [float(word) for word in text.strip("[] ").replace(",", " ").replace(";", " ").split()]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers. Write it like 1.5,-2") from None


def number_rows(text: str) -> list[list[float]]:
    """A matrix, with semicolons between its rows."""
    return [number_list(row) for row in text.strip("[]; ").split(";")]


class Kind(NamedTuple):
    """A kind of value: its name on the command line, how it is read there, and how each language gives it."""

    placeholder: str
    parse: Callable[[str], Any] = str
    shell: str = ""
    python: str = ""
    matlab: str = ""
    choices: tuple[str, ...] | None = None


SWITCH, TEXT, NUMBER, COUNT = Kind(""), Kind("NAME"), Kind("NUMBER", float), Kind("N", int)
NUMBERS = Kind("X1,X2,...", number_list)
OUTPUT = Kind("OUT")
FILE = Kind("FILE")  # an input that the code which uses the option reads
WORDS = Kind(
    "TEXTS", str, "texts with commas between them, as in angle,speed", "a list of texts", "a cell of texts"
)
MATRIX = Kind("MATRIX", number_rows, "rows of numbers, as in '1,0;0.5,1'", "an array", "a matrix")
RANGES = Kind(
    "RANGES",
    shell="a half-width or a range for each entry, as in 0.5,-1:2, or one for all",
    python="a half-width or a pair (low, high) for each entry, or one for all",
    matlab="a vector of half-widths, one row [low high] for each entry, or text such as '0.5,-1:2'",
)
POLYTOPE = Kind(
    "POLYTOPE",
    shell="a .mat file with A and b of A x <= b, or with a Polyhedron",
    python="(A, b) or [A b] of A x <= b, or a polytope.Polytope",
    matlab="one Polyhedron, a struct with A and b, or a .mat file",
)
PLANT = Kind(
    "PLANT",
    shell="a .mat file with A, B and optionally f and Ts, or with a saved model (FILE:NAME picks one)",
    python="a mapping with A, B and optionally f and Ts, a python-control or SciPy StateSpace, or a .mat file",
    matlab="a plant as for mptbridge.export or, unless ctrl is an MPT3 object, a .mat file",
)
VERTICES = Kind(
    "VERTICES",
    shell="a .mat file with A and B, whose last axes count the vertices",
    python="a list of pairs (A, B)",
    matlab="a cell with one row {A, B} for each vertex, or a .mat file",
)
INPUT_FILES = (FILE, POLYTOPE, PLANT, VERTICES)


def one_of(*choices: str) -> Kind:
    return Kind("|".join(choices), choices=choices)


Switch = Annotated[bool, SWITCH]
Text = Annotated[str | None, TEXT]
Output = Annotated[str | None, OUTPUT]
Number = Annotated[float | None, NUMBER]
Numbers = Annotated["ArrayLike | None", NUMBERS]
Words = Annotated[str | Sequence[str | int] | None, WORDS]
Ranges = Annotated["ArrayLike | Sequence[float | Sequence[float]] | None", RANGES]
Polytope = Annotated[Any, POLYTOPE]


class Option(NamedTuple):
    name: str
    group: str
    annotation: Any
    kind: Kind
    meaning: str  # in Markdown, with links that start from docs/
    default: Any = None

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    @property
    def matlab_name(self) -> str:
        return self.name.title().replace("_", "")

    @property
    def description(self) -> str:
        """The meaning and the default."""
        shown = self.default is not None and self.kind is not SWITCH
        return self.meaning + f" The default is {str(self.default).removesuffix('.0')}." * shown

    @property
    def help(self) -> str:
        """The description as plain text."""
        return re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", self.description).replace("`", "")


OPTIONS: dict[str, Option] = {}


def group(title: str) -> Callable[[T], T]:
    """Enter the rows of a typed dictionary in `OPTIONS`."""

    def enter(rows: T) -> T:
        for name, row in rows.__annotations__.items():
            annotation, *columns = get_args(row)
            option = Option(name, title, getattr(annotation, "__forward_arg__", annotation), *columns)
            OPTIONS[name] = option._replace(default=False) if option.kind is SWITCH else option
        return rows

    return enter


# fmt: off
@group("Loading")
class Loading(TypedDict, total=False):
    var: Annotated[Text,
        "[The controller's name](formats.md#choosing-the-controller) where a file has several, or one of an ONNX "
        "file's outputs."]
    plant: Annotated[Any, PLANT,
        "[Supplies the plant](formats.md#supplying-or-replacing-the-plant), or replaces the stored one."]
    ts: Annotated[Number,
        "[The sampling time](formats.md#the-sampling-time) where the source has none, or 0 for continuous time. "
        "A continuous-time plant is sampled at it."]
    saturate: Annotated[Ranges,
        "The law's value is clipped to these ranges. If the law gives the change of the input, that is clipped."]
    activation: Annotated[Text,
        "That of a [network's](importers.md#networks) hidden layers where its file does not name it: `relu`, or "
        "`leaky-relu:0.01` with its slope."]
    table: Annotated[Words,
        "The four cells, fields or columns of a [table](importers.md#tables) that hold H, K, F and G of "
        "`H x <= K` and `F x + G`."]
    first_match: Annotated[Switch, "Where a table's regions overlap, the first acts."]


@group("Time")
class Time(TypedDict, total=False):
    time: Annotated[str | None, one_of("continuous", "discrete"),
        "The time domain of the proof. It is the system's own, unless the paper's method or a conversion implies "
        "continuous time."]
    conversion: Annotated[str | None, one_of("zoh", "euler"),
        "How a sampled system becomes a continuous one. Without it, `zoh` is used where it exists."]


@group("Limits")
class Bounds(TypedDict, total=False):
    lower: Annotated[Numbers, "Lower state bounds: one for each state, or one for all. A network needs bounds."]
    upper: Annotated[Numbers, "Upper state bounds. An infinite entry is no bound."]


@group("Limits")
class Limits(TypedDict, total=False):
    safe_set: Annotated[Polytope, "The state must stay in this polyhedron."]
    input_limits: Annotated[Ranges, "A state at which the law asks for an input beyond these ranges is unsafe."]
    ignore_limits: Annotated[Switch, "Leave out [the model's limits](limits.md) on states, inputs and outputs."]


@group("Uncertainty")
class Uncertainty(TypedDict, total=False):
    disturbance: Annotated[Ranges, "The ranges of w, which is added to the next state or to the derivative."]
    disturbance_set: Annotated[Polytope, "A polytope that holds w."]
    disturbance_matrix: Annotated["ArrayLike | None", MATRIX, "E, where `E w` is added in place of w."]
    input_disturbance: Annotated[Ranges, "The ranges of what is added to the plant's input."]
    noise: Annotated[Ranges, "The ranges of v, where the law sees `x + v`."]
    gain_error: Annotated[Ranges, "The ranges of e, where each input is multiplied by its own `1 + e`."]
    plants: Annotated["Sequence[tuple[ArrayLike, ArrayLike]] | None", VERTICES,
        "The plant is anywhere in the convex hull of these."]
    delay: Annotated[int, COUNT,
        "The input acts this many steps late. The waiting inputs are further states, after the others.", 0]
    ignore_uncertainty: Annotated[Switch,
        "Leave out [the model's own uncertainty](uncertainty.md#a-models-own-uncertainty), to which yours is "
        "otherwise added."]


@group("Questions")
class Initial(TypedDict, total=False):
    initial: Annotated[Ranges,
        "[Are all states in these ranges safe?](review.md#is-my-operating-range-safe) The search stops once that "
        "is known. With a delay, the waiting inputs are 0 unless they get ranges too."]
    initial_set: Annotated[Polytope, "The same question for the states in a polytope."]


@group("Questions")
class Settling(TypedDict, total=False):
    settle: Annotated[Switch,
        "Also prove [where the states of the set end up](review.md#where-do-the-states-end-up), and whether they "
        "converge."]


@group("Search")
class Strategy(TypedDict, total=False):
    method: Annotated[str, one_of("auto", "paper"),
        "`auto` seeks the largest set, and `paper` stops at the first valid barrier.", "auto"]
    alpha: Annotated[Number, "The rate for the paper's method, which it selects. Without it, bisection finds one."]
    convex: Annotated[Switch, "Return one convex polytope, even if a union would be larger."]
    solver: Annotated[str, TEXT,
        "The solver of the barrier LPs in continuous time: `highs`, `mosek`, or any that CVXPY has.", "highs"]


@group("Search")
class TimeLimit(TypedDict, total=False):
    time_limit: Annotated[float, NUMBER,
        "The seconds after which the best set so far is returned, as it is on Ctrl-C.", 300.0]


@group("Outputs")
class Outputs(TypedDict, total=False):
    output: Annotated[Output,
        "Write the result (.mat), or the set as a [MATLAB function](matlab.md#results-without-mptbridge) (.m) or "
        "[as JSON](review.md#the-set-as-json) (.json)."]
    polyhedra: Annotated[Switch, "Also store the set in that .mat file as `Polyhedron` objects."]
    plot: Annotated[Output, "Draw the result in a .png, .svg or .pdf file."]


@group("Outputs")
class Review(TypedDict, total=False):
    report: Annotated[Output, "Write [the review page](review.md#the-review-page) (.html)."]
    restricted: Annotated[Output,
        "Write [the controller, cut down to the set](review.md#the-controller-restricted-to-the-set) (.mat)."]


@group("Outputs")
class Labels(TypedDict, total=False):
    names: Annotated[Words,
        "For [pictures](review.md#pictures): the names of the states, and then optionally of the inputs."]
    units: Annotated[Words, "Their units."]


@group("Outputs")
class Quiet(TypedDict, total=False):
    quiet: Annotated[Switch, "Show no progress. In MATLAB, print no report either."]


@group("Several systems")
class Batch(TypedDict, total=False):
    folder: Annotated[Output, "Each result is saved in this folder as it arrives, and a rerun reuses it."]
    workers: Annotated[int | None, COUNT, "The number of local processes. Without it, there is one for each core."]
    cluster: Annotated[Text, "The address of a Dask scheduler, to use in place of local processes."]
# fmt: on


class LoadOptions(Loading, Bounds):
    """What a source leaves open."""


class ProblemOptions(Time, Bounds, Limits, Uncertainty):
    """What is to be verified, and not how."""


class ToleranceOptions(ProblemOptions, Initial, Strategy, TimeLimit):
    """What a search takes."""


class VerifyOptions(ToleranceOptions, Settling):
    """What a search takes, and the further questions."""


def rows(*groups: type) -> list[Option]:
    """The options in these groups, each once, in the table's order."""
    return [OPTIONS[name] for name in OPTIONS if any(name in each.__annotations__ for each in groups)]


def pick(values: Mapping[str, Any], *groups: type) -> dict[str, Any]:
    """The value of each option in these groups, or else its default."""
    return {option.name: values.get(option.name, option.default) for option in rows(*groups)}


def changed(values: Mapping[str, Any], *groups: type) -> list[Option]:
    """The options in these groups whose value is neither None nor the default."""
    return [
        option
        for option in rows(*groups)
        if (value := values.get(option.name)) is not None
        and not (isinstance(value, int | float | str) and value == option.default)
    ]


class UnknownOption(InputError, TypeError):
    """Bad input, and also the error that Python raises for an unknown keyword."""


def accept(call: str, given: Mapping[str, Any], taken: type, without: Iterable[str] = ()) -> dict[str, Any]:
    """The keyword arguments of a public call, with the defaults of those that are not given."""
    values = pick(given, taken)
    if unknown := given.keys() - (values.keys() - set(without)):
        raise UnknownOption(f"{call} has no option {min(unknown)!r}. Drop it, or see help(mptbridge.{call}).")
    for name, value in given.items():
        if OPTIONS[name].kind is SWITCH and isinstance(value, str):  # 'no' would count as true
            raise InputError(f"{name} is {value!r}. Give True or False.")
    return values


def spelled_out(taken: type) -> Callable[[T], T]:
    """Show a function's `**options` one by one to `help` and `inspect.signature`."""

    def spell_out(function: Any) -> Any:
        signature, entries = inspect.signature(function), []
        *own, _ = signature.parameters.values()
        for row in rows(taken):
            keyword = inspect.Parameter(row.name, inspect.Parameter.KEYWORD_ONLY)
            own.append(keyword.replace(default=row.default, annotation=row.annotation))
            line = f"{row.name}: {row.help}" + f" Give {row.kind.python}." * bool(row.kind.python)
            entries.append(textwrap.fill(line, 110, initial_indent=" " * 4, subsequent_indent=" " * 8))
        function.__signature__ = signature.replace(parameters=own)
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", *entries])
        return function

    return spell_out
