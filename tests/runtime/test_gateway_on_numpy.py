"""Whole commands where onnxruntime cannot be imported, against the same commands where it can."""

import sys

import numpy as np
import pytest

from runtime.circles import assert_each_holds_the_other
from support import ROOT, json_lines, surefix
from surefix import Locator
from surefix._bundle import read_bundle
from surefix_calibrator._simulation import RECEIVERS, readings_along, wander, write_long, write_wide

FORMAT_1 = ROOT / "tests/fixtures/format-1"
WITHOUT_ONNX = [
    sys.executable,
    "-c",
    "import runpy, sys; sys.modules.update(onnxruntime=None, onnx=None, google=None); runpy.run_module('surefix')",
]


@pytest.fixture
def on_both(without_onnxruntime):
    def run(*arguments):
        with without_onnxruntime():
            on_numpy = json_lines(surefix(*arguments))
        assert_each_holds_the_other(on_numpy, json_lines(surefix(*arguments)))
        return on_numpy

    return run


def test_a_format_1_bundle_locates(on_both):
    on_both("locate", FORMAT_1 / "site.surefix", FORMAT_1 / "scans.csv")


def test_a_walker_is_tracked(on_both, bundle_path, site, tmp_path):
    write_long(tmp_path / "walk.csv", readings_along(site, wander(site, 90, stop=30)))
    fixes = on_both("locate", bundle_path, tmp_path / "walk.csv")
    assert {fix["moving"] for fix in fixes} == {True, False}


def test_the_site_heals(on_both, bundle_path, site, tmp_path):
    rssi = site.scans(site.places(500))
    rssi[:, 3] = np.nan
    write_wide(tmp_path / "scans.csv", rssi)
    fixes = on_both("locate", bundle_path, tmp_path / "scans.csv", "--live")
    assert fixes[-1]["certified"]
    assert fixes[-1]["certificate"] != fixes[0]["certificate"]


@pytest.mark.parametrize("is_old", [True, False], ids=["format 1", "format 2"])
def test_recalibration_earns_the_same_radius(is_old, bundle_path, site, tmp_path, without_onnxruntime):
    source = FORMAT_1 / "site.surefix" if is_old else bundle_path
    write_wide(tmp_path / "pool.csv", site.scans(site.places(400)))
    with without_onnxruntime():
        surefix("recalibrate", source, tmp_path / "pool.csv", "-o", tmp_path / "numpy")
    surefix("recalibrate", source, tmp_path / "pool.csv", "-o", tmp_path / "stock")
    ours = read_bundle(tmp_path / "numpy").certificate
    assert ours.n_unlabeled == 400
    assert ours.lambda_hat == read_bundle(tmp_path / "stock").certificate.lambda_hat


def test_it_serves_with_no_onnx_or_protobuf_package(serve, broker, client, bundle_path, site):
    serve(bundle_path, "--broker", broker.url, command=WITHOUT_ONNX).await_log("Online")
    rssi = site.scans(site.places(20))
    client.send_scans(rssi, devices=1)
    locator = Locator.load(bundle_path)
    stock = [vars(locator.locate(dict(zip(RECEIVERS, row, strict=True)))) | {"device": "tag0"} for row in rssi.tolist()]
    assert_each_holds_the_other(client.fixes(20), stock)
