"""Write any controller that can be read as a problem file of plain arrays."""

from argparse import ArgumentParser, Namespace

from mptbridge.cli.source import add_source_options, load_source, source_files


def configure(parser: ArgumentParser) -> None:
    add_source_options(parser, bounds=True)
    parser.add_argument("-o", "--output", metavar="OUT.mat", required=True, help="the problem file to write")


def run(args: Namespace) -> int:
    from mptbridge.bridge.writers.saving import check_destination, save
    from mptbridge.questions.wording import list_limits

    check_destination(args.output, source_files(args), is_system=True)
    system = load_source(args)
    save(args.output, system)
    lines = [f"Wrote {args.output}. {repr(system).strip('<>')}."]
    if system.limits:
        lines.append(f"Limits: {list_limits(system.limits.names)}.")
    if system.uncertainty:
        lines.append(f"Uncertainty: {'; '.join(system.uncertainty.names())}.")
    print(*lines, *system.origin.caveats, sep="\n  ")
    return 0
