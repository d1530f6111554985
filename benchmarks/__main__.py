"""The command that runs the benchmarks: `uv run --group bench python -m benchmarks`."""

import argparse
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import commands, cost_model, dense, grids, latency, model_rounds, models, rounds, study
from benchmarks.harness import BenchmarkError, Case, Setting, choose_isolation, hardware, run_case

# Each of these builds a case, whose contenders the harness then times and compares.
CASES: dict[str, Callable[[Setting], Case]] = {
    "vector-round": rounds.vector_case,
    "matrix-round": rounds.matrix_case,
    "dense": dense.dense_case,
    "fit": commands.fit_case,
    "start-up": commands.start_up_case,
    "logistic": models.logistic_case,
    "cox": models.cox_case,
    "glmer": models.glmer_case,
    "study": study.study_case,
    "latency": latency.latency_case,
    "grid": partial(grids.grid_case, None),
    "large-grid": partial(grids.grid_case, 100_000),
    "more-rows": dense.more_rows_case,
    "more-agents": commands.more_agents_case,
    "more-agents-round": rounds.more_agents_case,
    **models.GROWTH_CASES,
}
# These compare no contenders, and print their own figures.
CHECKS = {
    "distant-grid": grids.distant_check,
    "long-study": study.endurance,
    "model-rounds": model_rounds.check,
    "cost-model": cost_model.check,
}
# The modules that the other libraries' contenders need.
PEERS = ("flwr", "distributed", "statsmodels", "pyarrow", "glum", "lifelines")


def parse_arguments() -> argparse.Namespace:
    names = [*CASES, *CHECKS]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Time fedlsq and its peers in turn, on Linux. FEDLSQ_DATA is the folder of public data.",
        epilog="A missed target is printed. The exit code is 1 only if a run fails or the answers differ.",
    )
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="CASE", help=", ".join(names)
    )
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="runs of each (default: 3)")
    parser.add_argument("--quick", action="store_true", help="small generated problems, to see that it runs")
    parser.add_argument("--no-peers", action="store_true", help="leave out the other libraries")
    arguments = parser.parse_args()
    if sys.platform != "linux":
        parser.error("the benchmarks fork and read /proc, so they need Linux")
    if arguments.repeats < 1:
        parser.error("--repeats must be at least 1")
    missing = [name for name in PEERS if not importlib.util.find_spec(name)]
    if missing and not arguments.no_peers:
        parser.error(f"{', '.join(missing)} not installed: use `uv run --group bench`, or --no-peers")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", FLWR_LOG_LEVEL="ERROR")
    # An installed program starts from compiled files, so the timed commands must be allowed to write them.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    choose_isolation(arguments.quick)
    print(hardware(), flush=True)
    failures = 0
    for name in arguments.only:
        with tempfile.TemporaryDirectory(prefix="fedlsq-benchmark-") as scratch:
            setting = Setting(Path(scratch), arguments.quick, with_peers=not arguments.no_peers)
            try:
                if name in CHECKS:
                    CHECKS[name](setting)
                else:
                    run_case(name, CASES[name](setting), setting, arguments.repeats)
            except BenchmarkError as error:
                failures += 1
                print(f"\n{name} failed: {error}", flush=True)
    if arguments.quick:
        print("\nThese were the quick sizes, at which the times and the targets mean nothing.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
