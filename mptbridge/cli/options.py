"""The flags that pose the problem and steer the search."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any


def number_list(text: str) -> list[float]:
    """Numbers separated by commas or spaces, with or without MATLAB's brackets."""
    try:
        return [float(word) for word in text.strip("[] ").replace(",", " ").replace(";", " ").split()]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers. Write it like 1.5,-2") from None


def number_rows(text: str) -> list[list[float]]:
    """A matrix, with semicolons between its rows."""
    return [number_list(row) for row in text.strip("[]; ").split(";")]


def add_problem_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--time", choices=("continuous", "discrete"), help="default: discrete if Ts > 0")
    add("--conversion", choices=("zoh", "euler"), help="to continuous time (default: zoh where it exists)")
    add("--lower", type=number_list, metavar="X1,X2,...", help="lower state bounds, or one for all")
    add("--upper", type=number_list, metavar="X1,X2,...", help="upper state bounds, or one for all")
    add("--safe-set", metavar="FILE", help="a .mat file with A and b, or a Polyhedron, to stay inside")
    add(
        "--input-limits",
        metavar="RANGES",
        help="the law may ask for no more: half-widths or ranges, as 0.5,-1:2",
    )
    add(
        "--ignore-limits",
        action="store_true",
        help="leave out the model's limits on states, inputs and outputs",
    )
    _add_uncertainty_options(parser)


def _add_uncertainty_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "uncertainty",
        "Each may change at every step, and adds to the model's own. RANGES has a half-width or a range "
        "for each state or input, as 0.1,-0.2:0.5, or one for all.",
    ).add_argument
    add("--disturbance", metavar="RANGES", help="added to the next state, or to the derivative")
    add("--disturbance-set", metavar="FILE", help="a polytope that holds it, saved as for --safe-set")
    add("--disturbance-matrix", type=number_rows, metavar="E", help="it acts through E, as in '1,0;0.5,1'")
    add("--input-disturbance", metavar="RANGES", help="added to the input")
    add("--noise", metavar="RANGES", help="added to the state that the law sees")
    add("--gain-error", metavar="SHARES", help="each input is multiplied by a factor within 1 +- its share")
    add(
        "--plants",
        metavar="FILE",
        help="a .mat file with A and B, whose last axes count the plant's vertices",
    )
    add("--delay", type=int, default=0, metavar="STEPS", help="the input acts this many steps late")
    add("--ignore-uncertainty", action="store_true", help="leave out the model's own uncertainty")


def add_search_options(parser: ArgumentParser, *, settle: bool = True) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", help="write the result (.mat), or the set alone (.m or .json)")
    add_problem_options(parser)
    ask = parser.add_argument_group("questions").add_argument
    ask("--initial", metavar="RANGES", help="are all these states safe? Exit with 0 only if that is proven")
    ask("--initial-set", metavar="FILE", help="the same for a polytope, saved as for --safe-set")
    if settle:
        ask("--settle", action="store_true", help="also prove where the states of the set end up")
    add("--method", choices=("auto", "paper"), default="auto", help="paper: stop at the first valid barrier")
    add("--alpha", type=float, metavar="A", help="the rate for the paper's method (default: bisection)")
    add("--time-limit", type=float, default=300.0, metavar="SECONDS", help="default: %(default)g")
    add("--convex", action="store_true", help="return one convex polytope")
    add("--solver", default="highs", metavar="NAME", help="highs (default), mosek, or any that CVXPY has")
    add("--polyhedra", action="store_true", help="also store the set in OUT.mat as Polyhedron objects")
    add("--plot", metavar="PICTURE", help="also draw the result in a .png, .svg or .pdf file")
    add("--json", action="store_true", help="print the figures as JSON in place of the report")
    add("-q", "--quiet", action="store_true", help="show no progress")


def problem_options(args: Namespace) -> dict[str, Any]:
    """The keyword arguments that pose the problem, with each file read."""
    from mptbridge.bridge.plant_source import read_plant_vertices
    from mptbridge.bridge.safe_set import read_safe_set
    from mptbridge.model.posing import PROBLEM_OPTIONS

    options = {name: getattr(args, name) for name in PROBLEM_OPTIONS}
    readers = {"safe_set": read_safe_set, "disturbance_set": read_safe_set, "plants": read_plant_vertices}
    return options | {
        name: read(options[name]) for name, read in readers.items() if options[name] is not None
    }


def problem_files(args: Namespace) -> list[str | None]:
    """What no output may replace."""
    return [args.safe_set, args.disturbance_set, args.plants, getattr(args, "initial_set", None)]


def search_options(args: Namespace) -> dict[str, Any]:
    """The keyword arguments of `mptbridge.verify`."""
    names = ("method", "alpha", "time_limit", "convex", "solver")
    options = problem_options(args) | {name: getattr(args, name) for name in names}
    options |= {
        name: value
        for name in ("initial", "settle")
        if (value := getattr(args, name, None)) not in (None, False)
    }
    if args.initial_set is not None:
        from mptbridge.bridge.safe_set import read_safe_set

        options["initial_set"] = read_safe_set(args.initial_set)
    return options
