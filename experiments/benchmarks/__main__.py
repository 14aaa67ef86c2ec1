"""python -m experiments.benchmarks [NAME...] --out DIR"""

import argparse
from pathlib import Path

import pandas as pd

from cphazard.replication._page import describe_machine

from . import (
    bathtub,
    depth,
    effect,
    gradients,
    groups,
    isotonic,
    parametric,
    product,
    recorded,
    regression,
    returns,
    waiting,
    wrappers,
)
from .measure import in_process

CASES = {
    case.__name__: case
    for case in (
        parametric.step,
        parametric.million_rows,
        parametric.against_jags,
        product.every_model,
        waiting.commands,
        waiting.first_runs,
        waiting.analysis,
        waiting.trial_analysis,
        waiting.large_analysis,
        product.cold_start,
        gradients.training_step,
        gradients.evidence_gradient,
        gradients.kernels,
        effect.changing_effect,
        effect.million_forecast,
        recorded.monthly_million,
        recorded.own_intervals,
        returns.million_returns,
        groups.many_groups,
        groups.monitor_step,
        bathtub.four_shapes,
        regression.shape_sampler,
        bathtub.exact_bathtub,
        bathtub.bathtub_error,
        regression.regression,
        regression.regression_growth,
        wrappers.frailty,
        wrappers.frailty_growth,
        wrappers.shared_regression,
        isotonic.isotonic,
        isotonic.isotonic_tables,
        product.studies,
        product.study_compilation,
        product.reader,
        depth.kernels_in_sequence,
    )
}


def markdown(table: pd.DataFrame) -> str:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if value != value else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

    lines = [
        list(table.columns),
        ["---"] * table.shape[1],
        *([cell(v) for v in row] for row in table.astype(object).to_numpy()),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks", description="Write one table for each benchmark."
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in CASES]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(CASES)}")
    options.out.mkdir(parents=True, exist_ok=True)
    print(describe_machine())
    for name in options.names or CASES:
        table = pd.DataFrame(in_process(CASES[name]).value)
        table.to_csv(options.out / f"{name}.csv", index=False)
        (options.out / f"{name}.md").write_text(markdown(table) + "\n")
        print(f"\n{name}: {CASES[name].__doc__}\n\n{markdown(table)}", flush=True)


if __name__ == "__main__":
    main()
