"""python -m experiments [NAME...] [--quick] --out DIR"""

import argparse
import importlib
import sys
import time
import warnings
from pathlib import Path

from .machine import compile_quickly, use_all_cores

NAMES = (
    "ebrahimi",
    "achcar_loibel",
    "achcar_2007",
    "joshi",
    "coverage",
    "ho",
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
    import cphazard as cph

    from .page import Section, write_index

    for name in options.names or NAMES:
        started = time.perf_counter()
        module = importlib.import_module(f".{name}", __package__)
        section = Section(name, str(module.__doc__).splitlines()[0], options.out, options.quick)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cph.FitWarning)  # each experiment tables the diagnostics that matter
            module.run(section)
        section.finish(time.perf_counter() - started)
        write_index(options.out, NAMES)
        print(f"{name}: {time.perf_counter() - started:.0f} s", file=sys.stderr)
    print(options.out / "index.html")


if __name__ == "__main__":
    main()
