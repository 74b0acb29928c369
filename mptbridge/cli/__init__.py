"""The command line. Each command is a module with `configure(parser)` and `run(args) -> exit code`.

Command modules import the library inside `run`, so that `--help` answers at once.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from mptbridge import __version__
from mptbridge.errors import InputError, MatlabError

COMMANDS: tuple[str, ...] = ("verify", "check", "inspect", "convert", "engine", "path")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="mptbridge",
        description="Certified invariant sets for explicit MPC controllers and ReLU networks.",
    )
    parser.add_argument("--version", action="version", version=f"mptbridge {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"mptbridge.cli.{name.replace('-', '_')}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    try:
        return int(args.run(args))
    except (InputError, MatlabError) as error:
        print(f"mptbridge: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("mptbridge: interrupted", file=sys.stderr)
        return 130
