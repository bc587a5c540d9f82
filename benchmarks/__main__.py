"""The command: measure the chosen sections, print them, and on request write them into the manual."""

import argparse
import os
import platform
import sys
import time
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil

SECTIONS = (
    "accuracy",
    "lift",
    "methods",
    "stiff",
    "afgd",
    "scaling",
    "latency",
    "times",
    "switching",
    "splitting",
    "master",
    "lattices",
    "nucleation",
    "threads",
    "runs",
)
RELEASE = "release"  # measured only on request, and never written into the manual


def machine() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    processor = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), "")
    libraries = ", ".join(f"{name} {version(name.lower())}" for name in ("NumPy", "SciPy", "Snakemake"))
    return (
        f"Measured on {os.cpu_count()} cores ({processor or platform.machine()}) under {platform.system()}, "
        f"with Python {platform.python_version()}, {libraries}. "
        f"Other work held {psutil.cpu_percent(interval=1):.0f}% of the processor at the start."
    )


def main() -> None:
    if sys.argv[1:2] == ["census"]:
        import_module("benchmarks.census.command").main(sys.argv[2:])
        return
    census = "`python -m benchmarks census FOLDER` runs a folder of SBML files instead."
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__, epilog=census)
    choices = f"{', '.join(SECTIONS)}; by default all of those. `{RELEASE}` compares with the last release"
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=choices)
    parser.add_argument("--quick", action="store_true", help="shorten the long sweep and the Gillespie simulation")
    parser.add_argument("--write", action="store_true", help="replace these sections in docs/accuracy-and-speed.md")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in (*SECTIONS, RELEASE)]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}")

    # NumPy reads these as it loads, so nothing that needs it is imported sooner.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    from benchmarks.cases import ROOT
    from benchmarks.markdown import with_block

    page = ROOT / "docs" / "accuracy-and-speed.md"
    for name in ("machine", *(arguments.sections or SECTIONS)):
        began = time.perf_counter()
        text = machine() if name == "machine" else import_module(f"benchmarks.sections.{name}").measure(arguments.quick)
        print(f"## {name}\n\n{text}\n", flush=True)
        print(f"{name}: {time.perf_counter() - began:.0f} s", file=sys.stderr)
        if arguments.write and name != RELEASE:
            page.write_text(with_block(page.read_text(encoding="utf-8"), name, text), encoding="utf-8")


if __name__ == "__main__":
    main()
