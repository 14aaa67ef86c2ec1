"""python -m experiments [NAME...] [--quick] --out DIR"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path

from cphazard.replication._papers import PAPERS

from .machine import cores, runs_on_cpu, set_up_experiments

STUDIES = (
    "coverage",
    "convergence",
    "calibration",
    "wrappers",
    "recorded",
    "shapes",
    "burn_in",
    "checks",
    "analysis",
    "screening",
    "effects",
    "trials",
    "scans",
    "forecasts",
    "returns",
    "dispersion",
    "groups",
    "monitor",
    "monitor_limits",
)
MODULES = {**PAPERS, **{name: f"{__package__}.{name}" for name in STUDIES}}
NAMES = tuple(MODULES)
_MOST_WORKERS = 4  # each may hold a few gigabytes


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Write tables, figures and one index.html.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default: all")
    parser.add_argument("--quick", action="store_true", help="fewer replicates, draws, sizes and cases")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(NAMES)}")
    from cphazard.replication._page import write_index
    from cphazard.replication._sections import run_section

    names = options.names or NAMES
    # Tracing keeps to one core, so quick sections run side by side. An accelerator serves one process.
    workers = min(cores(), len(names), _MOST_WORKERS) if options.quick and runs_on_cpu() else 1
    with ProcessPoolExecutor(workers, get_context("spawn"), set_up_experiments, (options.quick,)) as pool:
        jobs = {pool.submit(run_section, name, MODULES[name], options.out, options.quick): name for name in names}
        for job in as_completed(jobs):
            print(f"{jobs[job]}: {job.result():.0f} s", file=sys.stderr)
            page = write_index(options.out, NAMES, "cphazard experiments")
    print(page)


if __name__ == "__main__":
    main()
