"""The command line. `commands` defines it, and each command is a function from its values to an exit code."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from mptbridge.cli.commands import parse
from mptbridge.cli.streams import OutputLost, guarded_streams, orderly_signals, tell
from mptbridge.errors import InputError, MatlabError

# Our matrices are tiny, and idle BLAS threads spin. NumPy reads this once, as it loads. MATLAB's calls pass here too.
if "numpy" not in sys.modules:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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
    tell(message)
    return code


def _run(words: Sequence[str]) -> int:
    try:
        args = parse(words)
        module, function = args.run.split(".")
        return int(getattr(import_module(f"mptbridge.cli.{module}"), function)(args))
    finally:
        sys.stdout.flush()  # so that a closed pipe shows here, and not as Python shuts down
