"""`surefix study`: runs the trials on every core, and writes the summary as JSON and plots."""

import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from surefix._base import InputError, check_writable, write_atomically
from surefix._tables import Table
from surefix_calibrator._models import Effort
from surefix_calibrator._progress import progress
from surefix_calibrator._study.plots import plot_experiment
from surefix_calibrator._study.trial import MODELS, STUDIED, TRAINING_ROWS, Design, Outcome, Setting, run_trial
from surefix_calibrator._training import answerable_part, as_training, join_survey, settings_for

_MOST_WORKERS = 8


def study_design(quick: bool, alpha: float, delta: float, seed: int) -> Design:
    experiments = {
        "labels": [Setting(n=n) for n in ((50, 200, 500) if quick else (50, 100, 200, 300, 500))],
        "folds": [Setting(folds=folds) for folds in ((2, 5) if quick else (1, 2, 5, 10))],
        "labeller": [Setting(lesson_share=share) for share in ((0.1, 1.0) if quick else (0.03, 0.1, 0.3, 1.0))],
    }
    effort = Effort(width=64, steps=150 if quick else 300, batch=32)
    return Design(experiments, 3000 if quick else 15_650, effort, alpha, delta, seed)


def run_study(table: Table, design: Design, count: int, output: Path) -> None:
    survey = join_survey([table])
    settings = settings_for(survey, survey.labeled, ())
    population = as_training(answerable_part(survey.labeled, settings), settings)
    if len(population.spot) < TRAINING_ROWS:
        raise InputError(f"{table.path}: has {len(population.spot)} usable scans. A study needs {TRAINING_ROWS}.")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise InputError(f"{output}: cannot be made a folder ({cause.strerror}). Choose another.") from cause
    check_writable(output / "study.json", [table.path])

    # One thread per worker: a trial's matrices are too small to share out.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    workers = ProcessPoolExecutor(min(os.cpu_count() or 1, _MOST_WORKERS, count), multiprocessing.get_context("spawn"))
    try:
        pending = [workers.submit(run_trial, population, design, trial) for trial in range(count)]
        trials = [future.result() for future in progress(pending, "Running trials")]
    finally:
        workers.shutdown(cancel_futures=True)

    experiments = {
        name: [
            {"model": model, "method": method, **asdict(setting)}
            | _summary([trial[model, setting, method] for trial in trials], design.alpha)
            for model, setting, method in product(MODELS, sweep, STUDIED)
        ]
        for name, sweep in design.experiments.items()
    }
    setup = {"format_version": 1, "file": table.path.name, "trials": count, "n_unlabeled": design.pool}
    result = setup | {
        "alpha": design.alpha,
        "delta": design.delta,
        "seed": design.seed,
        "experiments": experiments,
    }
    write_atomically(output / "study.json", msgspec.json.format(msgspec.json.encode(result)))
    for name, rows in experiments.items():
        write_atomically(output / f"{name}.png", plot_experiment(name, rows, design.alpha, design.delta))
    _print_table(experiments["labels"])


def _summary(outcomes: list[Outcome], alpha: float) -> dict[str, float | None]:
    """Radii are medians, counting a refusal as infinite. Coverage is over the trials that gave a radius."""
    radius, oracle, risk, labeller = np.array([list(asdict(outcome).values()) for outcome in outcomes]).T
    finite = np.isfinite(radius)
    summary = {
        "radius": np.median(radius),
        "radius_over_oracle": np.median(radius / np.maximum(oracle, 1e-9)),
        "oracle_radius": np.median(oracle),
        "mean_coverage": 1 - risk[finite].mean() if finite.any() else math.nan,
        "risk_above_alpha": (risk > alpha).mean(),
        "no_finite_radius": 1 - finite.mean(),
        "labeller_error": np.median(labeller),
    }
    return {name: round(float(value), 4) if math.isfinite(value) else None for name, value in summary.items()}


def _print_table(rows: list[dict[str, Any]]) -> None:
    columns = {
        "radius": ".1f",
        "radius_over_oracle": ".3f",
        "mean_coverage": ".1%",
        "risk_above_alpha": ".0%",
        "no_finite_radius": ".0%",
    }
    print(f"{'model':5} {'n':>4} {'method':16}", *columns)
    for row in rows:
        cells = (
            ("-" if row[name] is None else format(row[name], form)).rjust(len(name)) for name, form in columns.items()
        )
        print(f"{row['model']:5} {row['n']:4} {row['method']:16}", *cells)
