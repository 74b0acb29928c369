"""Compile the package's C files into one shared library.

The library uses no Python headers, so it serves every Python version. Where the system has no working compiler,
the one in the `ziglang` wheel does the job. This file imports nothing from the package: the build hook loads it too.
"""

import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
ZIG = (sys.executable, "-m", "ziglang", "cc")

# Fused multiply-adds would make results depend on the processor.
_FLAGS = ("-std=gnu11", "-O3", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-shared")
_SUFFIX = ".dll" if os.name == "nt" else ".so"


def system_compiler() -> tuple[str, ...] | None:
    """`CC` or `cc`, if it can make a shared library."""
    compiler = tuple(shlex.split(os.environ.get("CC", "cc")))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text("#include <math.h>\ndouble root(double x) { return sqrt(x); }\n")
        try:
            compile_library(compiler, [source], Path(folder, "probe.so"))
        except (OSError, subprocess.CalledProcessError):
            return None
    return compiler


def compile_library(compiler: tuple[str, ...], sources: list[Path], output: Path) -> None:
    portable = [] if output.suffix == ".dll" else ["-fPIC"]
    if any(Path(word).stem in ("zig", "ziglang") for word in compiler):
        portable.append("-mcpu=baseline")  # zig would use every instruction that this processor has
    command = [*compiler, *_FLAGS, *portable, f"-I{PACKAGE}", *map(str, sources), "-o", str(output), "-lm"]
    subprocess.run(command, check=True, capture_output=True, text=True)


def build() -> Path:
    """The library, compiled now unless it is up to date and whole.

    Its name holds a digest of its sources and one of its own bytes, so a stale or damaged one is never loaded.
    """
    folder, prefix = PACKAGE / "kernel", f"lib{_digest(Path(__file__), *sorted(PACKAGE.glob('**/*.[ch]')))}-"
    for library in folder.glob(f"{prefix}*{_SUFFIX}"):
        if library.stem == prefix + _digest(library):
            return library
    with tempfile.TemporaryDirectory(prefix="lib", dir=folder) as scratch:
        compiled = Path(scratch, f"kernel{_SUFFIX}")
        compile_library(system_compiler() or ZIG, sorted(PACKAGE.glob("**/*.c")), compiled)
        library = compiled.replace(folder / f"{prefix}{_digest(compiled)}{_SUFFIX}")
    for other in folder.glob(f"lib*{_SUFFIX}"):
        if not other.name.startswith(prefix):
            with suppress(OSError):  # Windows keeps a library that is in use.
                other.unlink()
    return library


def _digest(*files: Path) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
