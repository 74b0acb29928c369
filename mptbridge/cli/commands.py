"""The commands and their flags. The code of a command is imported only when it runs, so `--help` answers at once."""

import re
import sys
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from mptbridge import __version__, options
from mptbridge.errors import InputError
from mptbridge.options import NUMBERS, SWITCH, Option, rows

_SEARCH = (options.Loading, options.ToleranceOptions, options.Quiet)
_REVIEW = (options.Settling, options.Outputs, options.Review, options.Labels)
# The groups of options that each command takes. `verify_all` is `verify` on several files.
TAKES: dict[str, tuple[type, ...]] = {
    "verify": (*_SEARCH, *_REVIEW),
    "verify_all": (*_SEARCH, options.Settling, options.Batch),
    "tolerance": (*_SEARCH, options.Outputs),
    "check": (options.Loading, options.ProblemOptions),
}
_SOURCE = "a .mat file, exported code or a network"
_RESULT = "a .mat file that `verify -o` wrote"
_NEGATIVE = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


class _Last(Action):
    """The last of two values counts, but a limit or a disturbance is not dropped in silence."""

    def __call__(self, parser: ArgumentParser, args: Namespace, value: Any, flag: str | None = None) -> None:
        if getattr(args, self.dest) not in (self.default, value):
            notice = f"{self.option_strings[-1]} is given twice, and only the last value counts."
            print(f"mptbridge: {notice}", file=sys.stderr)
        setattr(args, self.dest, value)


def parse(words: Sequence[str]) -> Namespace:
    """The values of a command line. `run` names the function that carries it out, as `module.function`."""
    joined: list[str] = []
    for word in words:
        # Argparse would take the list in `--lower -5,-5` for a flag.
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and _NEGATIVE.match(word) and "--" not in joined:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    args, unknown = build_parser().parse_known_args(joined)
    if unknown:
        args.refuse(f"unrecognised arguments: {' '.join(unknown)}")
    args.command = ["mptbridge", *words]  # which the review page repeats
    return args


def build_parser() -> ArgumentParser:
    # Scripts that shortened a flag would break when another flag is added.
    parser = _Parser(
        prog="mptbridge",
        description="Certified invariant sets for explicit MPC controllers and ReLU networks.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mptbridge {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: str, purpose: str, taken: Sequence[Option] = (), json: str = "") -> ArgumentParser:
        own = commands.add_parser(run.split(".")[1], help=purpose, description=purpose, allow_abbrev=False)
        own.register("action", None, _Last)
        own.set_defaults(run=run, refuse=own.error)
        _add_options(own, taken)
        if json:
            own.add_argument("--json", action="store_true", help=f"Print {json} as JSON.")
        return own

    state: dict[str, Any] = {"type": NUMBERS.parse, "metavar": NUMBERS.placeholder}

    taken = rows(*TAKES["verify"], *TAKES["verify_all"])
    add = command("search.verify", "Find and certify an invariant set.", taken, "the figures").add_argument
    add("file", metavar="FILE", help=f"A controller or a problem: {_SOURCE}.")
    add("more", action="store", nargs="*", default=[], metavar="FILE", help="Further files, for one table.")

    purpose = "Repeat the proofs in a result file, or test whether a set of your own is invariant."
    add = command("search.check", purpose, rows(*TAKES["check"]), "the verdict and its subject").add_argument
    add("file", metavar="FILE", help=f"Alone, {_RESULT}. With SET, a controller or a problem.")
    add(
        "set",
        metavar="SET",
        nargs="?",
        help="A .mat file with a polyhedron or a union. The flags are for it.",
    )
    add("-o", "--output", metavar="OUT", help="Write the result, if the set is proven invariant.")

    purpose = "Find how many times its uncertainty a loop can take."
    own = command("search.tolerance", purpose, rows(*TAKES["tolerance"]), "the figures")
    own.add_argument("file", metavar="FILE", help=f"A controller or a problem: {_SOURCE}.")
    own.description = (
        f"{purpose} -o writes the result for the largest multiple, and --plot draws the set's volume against the "
        "multiple. The exit code is 0 if any multiple above 0 is proven, even one below 1."
    )

    purpose = "Draw a result: the set, the regions, the dynamics and trajectories."
    add = command("files.plot", purpose, rows(options.Labels)).add_argument
    add("file", metavar="RESULT", help=f"The result: {_RESULT}.")
    add("-o", "--output", metavar="PICTURE", required=True, help="A .png, .svg or .pdf file.")
    add("--states", type=NUMBERS.parse, metavar="I,J", help="The two states on the axes, counted from 1.")
    add("--at", **state, help="The values of the other states. Without it, the slice is through the set.")
    add(
        "--from", dest="start", **state, help="Add the trajectory from this state, and its signals over time."
    )
    add(
        "--duration",
        type=float,
        metavar="T",
        help="Its duration. Without it, it runs until it rests or leaves.",
    )
    add("--overview", action="store_true", help="Draw all pairs of states.")

    purpose = "Prove a result again, and write its review page."
    add = command("files.report", purpose, rows(options.Labels)).add_argument
    add("file", metavar="RESULT", help=f"The result: {_RESULT}.")
    add("-o", "--output", metavar="PAGE.html", required=True, help="The page to write.")

    purpose = "Simulate the closed loop from given states, as CSV."
    own = command("files.simulate", purpose, rows(options.Loading, options.ProblemOptions))
    add = own.add_argument
    add("file", metavar="FILE", help=f"A controller, a problem or a result: {_SOURCE}.")
    add("--from", dest="starts", **state, action="append", required=True, help="A start. Repeat it for more.")
    add(
        "--duration",
        type=float,
        metavar="T",
        help="Without it, a run ends when it rests or leaves, or at a limit.",
    )
    add("--steps", type=int, metavar="K", help="The duration in steps, in discrete time.")
    add("-o", "--output", metavar="OUT.csv", help="Write the table there, and not to standard output.")
    add = own.add_mutually_exclusive_group().add_argument
    add(
        "--seed",
        type=int,
        metavar="K",
        help="The seed for random values of the uncertainty. The default is 0.",
    )
    add(
        "--worst-case",
        action="store_true",
        help="Take the extreme values that seem to drive the state out soonest.",
    )
    add(
        "--replay", metavar="IN.csv", help="Take the values in a table like the one that this command writes."
    )

    purpose = "List what a file holds and what can be verified."
    add = command("files.inspect", purpose, rows(options.LoadOptions), "the list").add_argument
    add("file", metavar="FILE", help=f"A controller, a problem or a result: {_SOURCE}.")

    purpose = "Write any controller that can be read as a problem file of plain arrays."
    add = command("files.convert", purpose, rows(options.LoadOptions)).add_argument
    add("file", metavar="FILE", help=f"A controller or a problem: {_SOURCE}.")
    add("-o", "--output", metavar="OUT.mat", required=True, help="The problem file to write.")

    purpose = "Verify a controller in a running MATLAB, and put the set in its workspace."
    taken = [option for option in rows(*TAKES["verify"]) if option.name not in ("var", "plant")]
    add = command("search.engine", purpose, taken, "the figures").add_argument
    add("variable", metavar="VAR", help="The workspace variable that holds the controller.")
    add("--plant", metavar="VAR", help="The variable that holds a plant, in place of the stored one.")
    add("--put", metavar="VAR", help="The variable to set to the Polyhedron array. The default is VAR_set.")
    add("--session", metavar="NAME", help="The shared MATLAB to use, if there are several.")
    add("--run", dest="statements", metavar="CODE", help="MATLAB code to run first, such as a script's name.")
    add(
        "--timeout",
        type=float,
        default=120.0,
        metavar="SECONDS",
        help="For each step in MATLAB. The default is 120.",
    )

    command("doctor.doctor", "Show what is installed, and which solvers and MATLAB links work.")
    add = command(
        "doctor.path", "Print the folder to addpath in MATLAB, or the folder of examples."
    ).add_argument
    add("folder", nargs="?", choices=("matlab", "examples"), default="matlab", help="The default is matlab.")
    return parser


def _add_options(parser: ArgumentParser, taken: Sequence[Option]) -> None:
    groups = {title: parser.add_argument_group(title) for title in dict.fromkeys(row.group for row in taken)}
    for option in taken:
        kind, short = option.kind, {"output": ["-o"], "quiet": ["-q"]}.get(option.name, [])
        value = {"type": kind.parse, "choices": kind.choices, "metavar": kind.placeholder}
        how: dict[str, Any] = (
            {"action": "store_true"} if kind is SWITCH else value | {"default": option.default}
        )
        groups[option.group].add_argument(*short, option.flag, help=option.help.replace("%", "%%"), **how)
    kinds = dict.fromkeys(option.kind for option in taken if option.kind.shell)
    parser.epilog = " ".join(f"{kind.placeholder} is {kind.shell}." for kind in kinds)
