"""Print the folder to addpath in MATLAB, or the folder of examples."""

from argparse import ArgumentParser, Namespace

from mptbridge.bridge.shipped import examples_folder, matlab_folder


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", choices=("matlab", "examples"), default="matlab", help="default: %(default)s"
    )


def run(args: Namespace) -> int:
    print(matlab_folder() if args.folder == "matlab" else examples_folder())
    return 0
