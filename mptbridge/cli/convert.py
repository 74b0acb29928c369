"""Write a saved controller as a problem file of plain arrays."""

from argparse import ArgumentParser, Namespace

from mptbridge.cli.options import add_source_options


def configure(parser: ArgumentParser) -> None:
    add_source_options(parser)
    parser.add_argument("-o", "--output", metavar="OUT.mat", required=True, help="the problem file to write")


def run(args: Namespace) -> int:
    from mptbridge.bridge.loading import load
    from mptbridge.bridge.matfile import write_variables
    from mptbridge.bridge.output import check_output
    from mptbridge.bridge.problem import problem_variables

    check_output(args.output, [args.file, args.plant])
    system = load(args.file, var=args.var, plant=args.plant)
    write_variables(args.output, problem_variables(system))
    print(f"Wrote {args.output}. {repr(system).strip('<>')}.")
    return 0
