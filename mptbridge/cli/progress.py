"""Progress on standard error: one live line on a terminal, plain lines otherwise."""

import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mptbridge.progress import Progress


@contextmanager
def progress_display(*, quiet: bool) -> Iterator[Callable[[Progress], None] | None]:
    live = sys.stderr.isatty()
    shown_at, shown_share, width = -1.0, 0.0, 0

    def show(progress: Progress) -> None:
        nonlocal shown_at, shown_share, width
        if progress.seconds - shown_at < (0.05 if live else 1.0) and progress.share == shown_share:
            return
        shown_at, shown_share = progress.seconds, progress.share
        line = f"{progress.seconds:6.1f} s  {progress.phase}: {progress.cells:,} cells, {progress.share:.1%} certified"
        if live:
            line = line[: shutil.get_terminal_size().columns - 1].ljust(width)
            width = len(line)
        print(f"\r{line}" if live else line, end="" if live else "\n", file=sys.stderr, flush=True)

    try:
        yield None if quiet else show
    finally:
        if width:
            print(f"\r{' ' * width}\r", end="", file=sys.stderr, flush=True)
