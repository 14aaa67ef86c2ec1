"""python -m experiments [NAME...] [--quick] --out DIR"""

import argparse
import sys
from pathlib import Path

from cphazard.replication._papers import PAPERS

from .machine import compile_quickly, use_all_cores

STUDIES = (
    "coverage",
    "convergence",
    "calibration",
    "recorded",
    "shapes",
    "burn_in",
    "checks",
    "analysis",
    "effects",
    "forecasts",
)
MODULES = {**PAPERS, **{name: f"{__package__}.{name}" for name in STUDIES}}
NAMES = tuple(MODULES)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Write tables, figures and one index.html.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default: all")
    parser.add_argument("--quick", action="store_true", help="fewer replicates, draws and sizes")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(NAMES)}")
    compile_quickly()
    use_all_cores()
    from cphazard.replication._page import write_index
    from cphazard.replication._sections import run_section

    for name in options.names or NAMES:
        seconds = run_section(name, MODULES[name], options.out, options.quick)
        page = write_index(options.out, NAMES, "cphazard experiments")
        print(f"{name}: {seconds:.0f} s", file=sys.stderr)
    print(page)


if __name__ == "__main__":
    main()
