"""Keep a forked process from waiting for a lock that another thread of its parent held."""

import os
import sys
from functools import cached_property
from threading import RLock, get_ident
from time import monotonic, sleep
from traceback import walk_stack

_PATIENCE = 30.0  # seconds, in case the importing thread waits for the one that forks


def _finish_imports() -> None:
    """Libraries load on first use. One that was half loaded at the fork would stay so, and locked, in the child."""
    deadline = monotonic() + _PATIENCE
    while _another_thread_imports() and monotonic() < deadline:
        sleep(0.005)


def _another_thread_imports() -> bool:
    for thread, frame in sys._current_frames().items():
        packages = {
            str(caller.f_globals.get("__name__")).partition(".")[0] for caller, _ in walk_stack(frame)
        }
        if thread != get_ident() and {"mptbridge", "importlib"} <= packages:
            return True
    return False


def _renew_locks() -> None:
    """Before Python 3.12, each `cached_property` has one lock for all instances, which is held while it computes."""
    modules = [module for name, module in sys.modules.items() if name.startswith("mptbridge.")]
    for owner in [value for module in modules for value in vars(module).values() if isinstance(value, type)]:
        for member in vars(owner).values():
            if isinstance(member, cached_property) and hasattr(member, "lock"):
                member.lock = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_imports, after_in_child=_renew_locks)
