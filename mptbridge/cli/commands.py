"""The commands and their flags. The code of a command is imported only when it runs, so `--help` answers at once."""

import re
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from mptbridge import __version__, options
from mptbridge.cli.streams import tell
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
_TYPES = {"X1,X2,...": NUMBERS.parse, "I,J": NUMBERS.parse, "T": float, "SECONDS": float, "K": int}
_NEGATIVE = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


class _Last(Action):
    """The last of two values counts, but a limit or a disturbance is not dropped in silence."""

    def __call__(self, parser: ArgumentParser, args: Namespace, value: Any, flag: str | None = None) -> None:
        if getattr(args, self.dest) not in (self.default, value):
            tell(f"{self.option_strings[-1]} is given twice, and only the last value counts.")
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

    taken = rows(*TAKES["verify"], *TAKES["verify_all"])
    own = command("search.verify", "Find and certify an invariant set.", taken, "the figures")
    _add(own, "file FILE", f"A controller or a problem: {_SOURCE}.")
    _add(own, "more FILE", "Further files, for one table.", action="store", nargs="*", default=[])

    purpose = "Repeat the proofs in a result file, or test whether a set of your own is invariant."
    own = command("search.check", purpose, rows(*TAKES["check"]), "the verdict and its subject")
    _add(own, "file FILE", f"Alone, {_RESULT}. With SET, a controller or a problem.")
    _add(own, "set SET", "A .mat file with a polyhedron or a union. The flags are for it.", nargs="?")
    _add(own, "-o --output OUT", "Write the result, if the set is proven invariant.")

    purpose = "Find how many times its uncertainty a loop can take."
    own = command("search.tolerance", purpose, rows(*TAKES["tolerance"]), "the figures")
    _add(own, "file FILE", f"A controller or a problem: {_SOURCE}.")
    own.description = (
        f"{purpose} -o writes the result for the largest multiple, and --plot draws the set's volume against the "
        "multiple. The exit code is 0 if any multiple above 0 is proven, even one below 1."
    )

    purpose = "Draw a result: the set, the regions, the dynamics and trajectories."
    own = command("files.plot", purpose, rows(options.Labels))
    _add(own, "file RESULT", f"The result: {_RESULT}.")
    _add(own, "-o --output PICTURE", "A .png, .svg or .pdf file.", required=True)
    _add(own, "--states I,J", "The two states on the axes, counted from 1.")
    _add(own, "--at X1,X2,...", "The values of the other states. Without it, the slice is through the set.")
    meaning = "Add the trajectory from this state, and its signals over time."
    _add(own, "--from X1,X2,...", meaning, dest="start")
    _add(own, "--duration T", "Its duration. Without it, it runs until it rests or leaves.")
    own.add_argument("--overview", action="store_true", help="Draw all pairs of states.")

    own = command("files.report", "Prove a result again, and write its review page.", rows(options.Labels))
    _add(own, "file RESULT", f"The result: {_RESULT}.")
    _add(own, "-o --output PAGE.html", "The page to write.", required=True)

    purpose = "Simulate the closed loop from given states, as CSV."
    own = command("files.simulate", purpose, rows(options.Loading, options.ProblemOptions))
    _add(own, "file FILE", f"A controller, a problem or a result: {_SOURCE}.")
    meaning = "A start. Repeat it for more."
    _add(own, "--from X1,X2,...", meaning, dest="starts", action="append", required=True)
    _add(own, "--duration T", "Without it, a run ends when it rests or leaves, or at a limit.")
    _add(own, "--steps K", "The duration in steps, in discrete time.")
    _add(own, "-o --output OUT.csv", "Write the table there, and not to standard output.")
    values = own.add_mutually_exclusive_group()
    _add(values, "--seed K", "The seed for random values of the uncertainty. The default is 0.")
    meaning = "Take the extreme values that seem to drive the state out soonest."
    values.add_argument("--worst-case", action="store_true", help=meaning)
    _add(values, "--replay IN.csv", "Take the values in a table like the one that this command writes.")

    purpose = "List what a file holds and what can be verified."
    own = command("files.inspect", purpose, rows(options.LoadOptions), "the list")
    _add(own, "file FILE", f"A controller, a problem or a result: {_SOURCE}.")

    purpose = "Write any controller that can be read as a problem file of plain arrays."
    own = command("files.convert", purpose, rows(options.LoadOptions))
    _add(own, "file FILE", f"A controller or a problem: {_SOURCE}.")
    _add(own, "-o --output OUT.mat", "The problem file to write.", required=True)

    purpose = "Verify a controller in a running MATLAB, and put the set in its workspace."
    taken = [option for option in rows(*TAKES["verify"]) if option.name not in ("var", "plant")]
    own = command("search.engine", purpose, taken, "the figures")
    _add(own, "variable VAR", "The workspace variable that holds the controller.")
    _add(own, "--plant VAR", "The variable that holds a plant, in place of the stored one.")
    _add(own, "--put VAR", "The variable to set to the Polyhedron array. The default is VAR_set.")
    _add(own, "--session NAME", "The shared MATLAB to use, if there are several.")
    _add(own, "--run CODE", "MATLAB code to run first, such as a script's name.", dest="statements")
    _add(own, "--timeout SECONDS", "For each step in MATLAB. The default is 120.", default=120.0)

    command("doctor.doctor", "Show what is installed, and which solvers and MATLAB links work.")
    own = command("doctor.path", "Print the folder to addpath in MATLAB, or the folder of examples.")
    folders = "matlab", "examples"
    own.add_argument("folder", nargs="?", choices=folders, default="matlab", help="The default is matlab.")
    return parser


def _add(parser: Any, usage: str, meaning: str, **more: Any) -> None:
    """An argument that is not in the table of options. `usage` has its names, and then the placeholder of its value."""
    *names, placeholder = usage.split()
    parser.add_argument(*names, metavar=placeholder, type=_TYPES.get(placeholder, str), help=meaning, **more)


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
