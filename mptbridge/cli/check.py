"""Repeat the proof in a result file."""

from argparse import ArgumentParser, Namespace


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="RESULT", help="a .mat file that `verify -o` wrote")


def run(args: Namespace) -> int:
    from mptbridge.bridge.results import load_result
    from mptbridge.checking import check

    verdict = check(args.file)
    if not verdict:
        print(f"The certificate fails: {verdict.reason}.")
        return 1
    print(f"The certificate holds for {load_result(args.file).dynamics}.")
    if verdict.residual is not None:
        print(f"  No image lies further outside than {verdict.residual:.2g} of the domain's half-width.")
    if verdict.margin is not None:
        print(f"  Inward margin {verdict.margin:.3g}.")
    return 0
