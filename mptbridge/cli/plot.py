"""Draw a result: the set, the regions, the dynamics and trajectories."""

from argparse import ArgumentParser, Namespace

from mptbridge.cli.options import number_list
from mptbridge.cli.outputs import add_label_options
from mptbridge.errors import InputError


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="RESULT", help="a .mat file that `verify -o` wrote")
    add("-o", "--output", metavar="PICTURE", required=True, help="a .png, .svg or .pdf file")
    add("--states", type=number_list, metavar="I,J", help="the states on the axes, counted from 1 (1,2)")
    add("--at", type=number_list, metavar="X,...", help="the other states (default: through the set)")
    add("--from", dest="start", type=number_list, metavar="X1,X2,...", help="add its signals over time")
    add("--duration", type=float, metavar="T", help="of that trajectory (default: until it rests or leaves)")
    add("--overview", action="store_true", help="draw all pairs of states")
    add_label_options(parser)


def run(args: Namespace) -> int:
    from mptbridge.bridge.native.results import load_result
    from mptbridge.bridge.writers.review import check_picture, write_picture

    check_picture(args.output, [args.file])
    result, states = load_result(args.file), None
    if args.states is not None:
        n = result.system.states
        if n > 1 and (len(args.states) != 2 or not set(args.states) <= set(range(1, n + 1))):
            given = ",".join(f"{state:g}" for state in args.states)
            raise InputError(f"--states is {given}. Give two state numbers from 1 to {n}.")
        states = [int(state) - 1 for state in args.states if n > 1]
    view = {name: getattr(args, name) for name in ("at", "start", "duration", "overview")}
    write_picture(args.output, result, args.names, args.units, states=states, **view)
    print(f"Wrote {args.output}.")
    return 0
