"""Prove a result again, and write its review page."""

from argparse import ArgumentParser, Namespace

from mptbridge.cli.outputs import add_label_options


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="RESULT", help="a .mat file that `verify -o` wrote")
    parser.add_argument("-o", "--output", metavar="PAGE.html", required=True, help="the page to write")
    add_label_options(parser)


def run(args: Namespace) -> int:
    from mptbridge.api import report

    report(args.output, args.file, names=args.names, units=args.units)
    print(f"Wrote {args.output}.")
    return 0
