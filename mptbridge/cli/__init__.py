"""The command line. Each command is a module with `configure(parser)` and `run(args) -> exit code`.

Command modules import the library inside `run`, so that `--help` answers at once.
"""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from mptbridge import __version__
from mptbridge.cli.parsing import Parser, attach_negative_values
from mptbridge.cli.streams import OutputLost, guarded_streams, orderly_signals
from mptbridge.errors import InputError, MatlabError

# Our matrices are tiny, and idle BLAS threads spin. NumPy reads this once, as it loads. MATLAB's calls pass here too.
if "numpy" not in sys.modules:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

COMMANDS = (
    "verify",
    "check",
    "tolerance",
    "plot",
    "report",
    "simulate",
    "inspect",
    "convert",
    "engine",
    "doctor",
    "path",
)


def main(argv: Sequence[str] | None = None) -> int:
    with guarded_streams():
        try:
            with orderly_signals():
                return _run(sys.argv[1:] if argv is None else argv)
        except (InputError, MatlabError) as error:
            return _fail(2, str(error))
        except KeyboardInterrupt:
            return _fail(130, "interrupted")
        except OutputLost as error:
            if isinstance(error.__cause__, BrokenPipeError):
                return 141
            return _fail(2, f"Cannot write to standard output: {error}. Send it elsewhere.")
        except Exception:
            import traceback

            # Python's own exit code would be 1, which means that no set was found.
            traceback.print_exc()
            return _fail(3, "unexpected failure. Please report it with the lines above.")


def _fail(code: int, message: str) -> int:
    print(f"mptbridge: {message}", file=sys.stderr)
    return code


def build_parser() -> Parser:
    parser = Parser(
        prog="mptbridge",
        description="Certified invariant sets for explicit MPC controllers and ReLU networks.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mptbridge {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"mptbridge.cli.{name}")
        # Scripts that shortened a flag would break when another flag is added.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.set_defaults(run=module.run, refuse=command.error)
    return parser


def _run(words: Sequence[str]) -> int:
    try:
        args, unknown = build_parser().parse_known_args(attach_negative_values(words))
        if unknown:
            args.refuse(f"unrecognised arguments: {' '.join(unknown)}")
        args.command = ["mptbridge", *words]
        return int(args.run(args))
    finally:
        sys.stdout.flush()  # so that a closed pipe shows here, and not as Python shuts down
