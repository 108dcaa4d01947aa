"""The contract that every position model must meet, and what no model may see."""

from dataclasses import replace

import msgspec
import numpy as np
import onnx
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from surefix._bundle.runtime.graph import Graph
from surefix._bundle.stamp import stamp
from surefix.risk import plan_folds
from surefix_calibrator._models import mlp, train_mlps
from surefix_calibrator._models.contract import Signals, Training
from surefix_calibrator._models.cross_validation import CrossValidation
from surefix_calibrator._models.selection import FAMILIES, select_model
from surefix_calibrator._simulation import SimulatedSite
from surefix_calibrator._tables.table import TableOptions, read_table
from surefix_calibrator._training import labellers
from surefix_calibrator._training.labellers import train_labellers
from surefix_export import _pipeline
from surefix_export._onnx.graphs import model_body


def two_floors(spots, seed, devices=1):
    """Upstairs, the first six receivers are 12 dB fainter."""
    site, spot = SimulatedSite(seed), np.arange(spots).repeat(4)
    places, floor = site.places(spots)[spot], spot % 2
    rssi = site.scans(places)
    rssi[floor == 1, :6] -= 12
    return Training(rssi, places, floor, spot, np.arange(len(spot)) % devices, floors=2)


@pytest.mark.parametrize("name", [*FAMILIES, "auto"])
def test_a_model_learns_and_its_graph_does_the_same(name, bundle):
    training, test = two_floors(120, seed=1), two_floors(100, seed=2)
    positioner = select_model(training, name, True, 0.1, seed=0).positioner
    estimate, scale = positioner.predict(Signals.of(test.rssi))
    error = np.linalg.norm(estimate.position - test.position, axis=1)
    assert error.mean() < np.linalg.norm(test.position - test.position.mean(axis=0), axis=1).mean() / 2
    assert (estimate.floors.argmax(axis=1) == test.floor).mean() > 0.85
    clear = scale[:, 0] < np.median(scale)
    assert error[clear].mean() < error[~clear].mean()

    settings = msgspec.structs.replace(bundle.settings, floors=(-1, 4))
    model = model_body(positioner, settings) + stamp(2.0)
    onnx.checker.check_model(onnx.load_from_string(model), full_check=True)
    position, radius, floor = Graph(model).run(test.rssi, "position", "radius", "floor")
    assert settings.frame.to_ground(position) == pytest.approx(estimate.position, abs=0.01)
    assert radius == pytest.approx(2 * scale[:, 0], rel=0.01)
    assert (floor == np.array([-1, 4])[estimate.floors.argmax(axis=1)]).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_models_fitted_together_learn_nothing_from_each_other(name):
    own, other = two_floors(20, seed=1), two_floors(20, seed=2)
    spoiled = replace(other, position=other.position[::-1] * 9, rssi=other.rssi - 7)
    first, second = (next(FAMILIES[name]([own, part], 0)) for part in (other, spoiled))
    signals = Signals.of(own.rssi)
    assert (first[0].predict(signals).position == second[0].predict(signals).position).all()
    assert (first[1].predict(signals).position != second[1].predict(signals).position).any()


@pytest.mark.parametrize(("choice", "efforts"), [("mlp", [(128, 1000), (256, 2560)]), ("knn", [])])
def test_networks_that_lead_on_a_large_survey_are_trained_again_at_length(choice, efforts, monkeypatch):
    asked = []

    def train_briefly(parts, effort, *arguments):
        asked.append((effort.width, effort.steps))
        return train_mlps(parts, replace(effort, steps=20), *arguments)

    monkeypatch.setattr(mlp, "train_mlps", train_briefly)
    select_model(two_floors(320, seed=1), choice, False, 0.1, 0)
    assert asked == efforts


def test_an_export_keeps_every_library_to_one_thread(survey, monkeypatch):
    def report(*arguments):
        raise InterruptedError({pool["num_threads"] for pool in threadpool_info()})

    monkeypatch.setattr(_pipeline, "select_model", report)
    with threadpool_limits(2):
        with pytest.raises(InterruptedError, match=r"^\{1\}$"):
            _pipeline.build([read_table(survey, TableOptions(), labeled=True)], _pipeline.Recipe())
        assert 2 in {pool["num_threads"] for pool in threadpool_info()}


def test_changing_a_fold_changes_only_later_labellers():
    training, calibration = two_floors(20, seed=1), two_floors(25, seed=2)
    folds = plan_folds("rcps-cppi", 25)
    moved = calibration.position + 5 * np.isin(calibration.spot, folds[2].scored)[:, None]
    before, after = (
        train_labellers(training, part, folds, 0) for part in (calibration, replace(calibration, position=moved))
    )
    signals = Signals.of(calibration.rssi)
    same = [
        (a.predict(signals).position == b.predict(signals).position).all() for a, b in zip(before, after, strict=True)
    ]
    assert same == [True, True, True, False, False]


def test_the_export_scores_no_scan_with_a_model_that_saw_it(survey, monkeypatch):
    shown = {}

    def spy(name, real):
        def record(*arguments):
            shown[name] = arguments[0]
            return real(*arguments)

        return record

    monkeypatch.setattr(_pipeline, "select_model", spy("model", _pipeline.select_model))
    monkeypatch.setattr(labellers, "train_mlps", spy("labellers", labellers.train_mlps))
    export = _pipeline.build([read_table(survey, TableOptions(), labeled=True)], _pipeline.Recipe(model="knn"))
    bundle, scans = export.bundle, export.held_out.scans
    ground, sample = bundle.settings.frame.to_ground(scans.labels.position) @ (1, 1j), bundle.calibration.sample
    assert not np.isin(ground, shown["model"].position @ (1, 1j)).any()
    position, scale = Graph(bundle.model).run(scans.rssi, "position", "scale")
    for fold, lesson, graph in zip(
        plan_folds("rcps-cppi", sample.max() + 1), shown["labellers"], bundle.labellers, strict=True
    ):
        assert (np.isin(ground, lesson.position @ (1, 1j)) == (sample < fold.scored.start)).all()
        rows = np.isin(sample, fold.scored)
        gap = np.linalg.norm(Graph(graph).run(scans.rssi, "position")[0] - position, axis=1)
        assert bundle.calibration.pseudo_score[rows] == pytest.approx((gap / scale)[rows])


def test_cross_validation_leaves_out_whole_spots_and_whole_devices():
    cross_validation = CrossValidation.of(two_floors(200, seed=1, devices=4), np.random.default_rng(0))
    pairs = list(zip(cross_validation.parts, cross_validation.checks, strict=False))
    assert all(not np.isin(check.spot, part.spot).any() for part, check in pairs)
    assert cross_validation.unfamiliar.any()
    assert (
        np.concatenate([~np.isin(check.device, part.device) for part, check in pairs]) == cross_validation.unfamiliar
    ).all()


def test_the_device_margin_follows_how_much_devices_differ():
    alike = two_floors(200, seed=1, devices=4)
    quirks = np.random.default_rng(0).normal(0, 5, (4, 12)).astype(np.float32)
    surveys = two_floors(200, seed=1), alike, replace(alike, rssi=alike.rssi + quirks[alike.device])
    one, same, different = (select_model(part, "knn", False, 0.1, 0).device_margin for part in surveys)
    assert one == 1 <= same < different - 0.1
