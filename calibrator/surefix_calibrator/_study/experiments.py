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
from surefix_calibrator._models import Effort, Training
from surefix_calibrator._progress import progress
from surefix_calibrator._study.plots import plot_experiment
from surefix_calibrator._study.trial import (
    MODELS,
    STUDIED,
    TRAINING_ROWS,
    Design,
    Outcome,
    Outcomes,
    Setting,
    run_trial,
)
from surefix_calibrator._tables import Table
from surefix_calibrator._training import answerable_part, as_training, join_survey, settings_for

_MOST_WORKERS = 8  # each holds its own copy of torch and of the survey
_PAPERS_POOL = 15_650  # unlabelled scans
_TABLE_FORMATS = {
    "radius": ".1f",
    "radius_over_oracle": ".3f",
    "mean_coverage": ".1%",
    "risk_above_alpha": ".0%",
    "no_finite_radius": ".0%",
}

_Row = dict[str, Any]  # a model, a method, a setting, and the summary of their trials


def study_design(quick: bool, alpha: float, delta: float, seed: int) -> Design:
    """Return the design of the paper's three experiments, which vary the labels, the folds and the labeller."""
    if quick:
        experiments = _experiments(labels=[50, 200, 500], folds=[2, 5], shares=[0.1, 1.0])
        return Design(experiments, 3000, Effort(width=64, steps=150, batch=32), alpha, delta, seed)
    experiments = _experiments(labels=[50, 100, 200, 300, 500], folds=[1, 2, 5, 10], shares=[0.03, 0.1, 0.3, 1.0])
    return Design(experiments, _PAPERS_POOL, Effort(width=64, steps=300, batch=32), alpha, delta, seed)


def _experiments(labels: list[int], folds: list[int], shares: list[float]) -> dict[str, list[Setting]]:
    """Return each experiment's settings, by name. An experiment varies one thing."""
    return {
        "labels": [Setting(n=count) for count in labels],
        "folds": [Setting(folds=count) for count in folds],
        "labeller": [Setting(lesson_share=share) for share in shares],
    }


def run_study(table: Table, design: Design, count: int, output: Path) -> None:
    """Run `count` trials on a labelled table, write study.json and the plots into `output`, and print a summary.

    Raises InputError if the table has too few scans, or the folder cannot be written.
    """
    population = _population(table)
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as cause:
        raise InputError(f"{output}: cannot be made a folder ({cause.strerror}). Choose another.") from cause
    check_writable(output / "study.json", [table.path])

    trials = _run_trials(population, design, count)
    experiments = {name: _rows(sweep, trials, design.alpha) for name, sweep in design.experiments.items()}
    result = {
        "format_version": 1,
        "file": table.path.name,
        "trials": count,
        "n_unlabeled": design.pool,
        "alpha": design.alpha,
        "delta": design.delta,
        "seed": design.seed,
        "experiments": experiments,
    }
    write_atomically(output / "study.json", msgspec.json.format(msgspec.json.encode(result)))
    for name, rows in experiments.items():
        write_atomically(output / f"{name}.png", plot_experiment(name, rows, design.alpha, design.delta))
    _print_table(experiments["labels"])


def _population(table: Table) -> Training:
    """Return the table's usable scans, from which every trial draws."""
    survey = join_survey([table])
    settings = settings_for(survey, survey.labeled, not_heard=())
    population = as_training(answerable_part(survey.labeled, settings), settings)
    if len(population.spot) < TRAINING_ROWS:
        raise InputError(f"{table.path}: has {len(population.spot)} usable scans. A study needs {TRAINING_ROWS}.")
    return population


def _run_trials(population: Training, design: Design, count: int) -> list[Outcomes]:
    """Run `count` trials in worker processes, and return their outcomes in order."""
    # One thread per worker: a trial's matrices are too small to share out.
    os.environ["OMP_NUM_THREADS"] = "1"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    processes = min(os.cpu_count() or 1, _MOST_WORKERS, count)
    workers = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"))
    try:
        pending = [workers.submit(run_trial, population, design, trial) for trial in range(count)]
        return [future.result() for future in progress(pending, "Running trials")]
    finally:
        workers.shutdown(cancel_futures=True)


def _rows(sweep: list[Setting], trials: list[Outcomes], alpha: float) -> list[_Row]:
    """Return a summary row for each model, setting and method of one experiment."""
    rows = []
    for model, setting, method in product(MODELS, sweep, STUDIED):
        outcomes = [trial[model, setting, method] for trial in trials]
        rows.append({"model": model, "method": method, **asdict(setting), **_summary(outcomes, alpha)})
    return rows


def _summary(outcomes: list[Outcome], alpha: float) -> dict[str, float | None]:
    """Summarise the trials of one model, setting and method.

    Radii are medians, in which a trial with no radius counts as infinite. Coverage is over the trials that had one.
    """
    radius = np.array([outcome.radius for outcome in outcomes])
    oracle = np.array([outcome.oracle for outcome in outcomes])
    risk = np.array([outcome.risk for outcome in outcomes])
    finite = np.isfinite(radius)
    summary = {
        "radius": np.median(radius),
        "radius_over_oracle": np.median(radius / np.maximum(oracle, 1e-9)),
        "oracle_radius": np.median(oracle),
        "mean_coverage": 1 - risk[finite].mean() if finite.any() else math.nan,
        "risk_above_alpha": (risk > alpha).mean(),
        "no_finite_radius": 1 - finite.mean(),
        "labeller_error": np.median([outcome.labeller_error for outcome in outcomes]),
    }
    # JSON has no infinity or NaN.
    return {name: round(float(value), 4) if math.isfinite(value) else None for name, value in summary.items()}


def _print_table(rows: list[_Row]) -> None:
    """Print the summary rows in aligned columns, with "-" for a missing figure."""
    print(f"{'model':5} {'n':>4} {'method':16}", *_TABLE_FORMATS)
    for row in rows:
        cells = []
        for name, form in _TABLE_FORMATS.items():
            text = "-" if row[name] is None else format(row[name], form)
            cells.append(text.rjust(len(name)))
        print(f"{row['model']:5} {row['n']:4} {row['method']:16}", *cells)
