"""The NumPy runtime against onnxruntime, on every family of model."""

from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import msgspec
import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from surefix._bundle import BATCH, Graph, numpy_allowance, stamp
from surefix._bundle.runtime.operators import OPERATORS
from surefix._bundle.runtime.products import FloatProduct, byte_product
from surefix._geometry import Frame
from surefix_calibrator._models import Training, select_model
from surefix_calibrator._models.selection import FAMILIES
from surefix_export._onnx import labeller_graph, model_body

OUTPUTS = ("position", "radius", "floor", "floor_scores")
MARKER = -110.0  # one more way to say not heard
# Receivers, a building's side, and the metres between two buildings. On the campus a scan hears a tenth of them.
# Small buildings far apart are where rounding matters most.
SITES = {"room": (8, 12.0, 0.0), "campus": (400, 250.0, 0.0), "far apart": (12, 12.0, 600.0)}


class Pair(NamedTuple):
    stock: Graph
    numpy: Graph
    scans: np.ndarray
    frame: Frame
    typical_error: float


def survey(site, spots, seed):
    receivers, side, gap = SITES[site]
    rng = np.random.default_rng(seed)
    spot = np.arange(spots).repeat(2)
    places = rng.uniform(0, side, (spots, 2))[spot]
    floor = spot % 2
    masts = np.random.default_rng(0).uniform(0, side, (receivers, 2))
    distance = np.linalg.norm(places[:, None] - masts, axis=2) + 1
    is_on_another_floor = floor[:, None] != np.arange(receivers) % 2
    rssi = np.round(-40 - 30 * np.log10(distance) - 8 * is_on_another_floor + rng.normal(0, 3, distance.shape))
    rssi[rssi < -94] = np.nan
    if gap:
        rssi[is_on_another_floor] = np.nan
    places = places - side / 2 + gap * (floor[:, None] - 0.5)
    return Training(rssi.astype(np.float32), places, floor, spot, np.zeros_like(spot), floors=2)


def settings_of(site, bundle):
    receivers, _, _ = SITES[site]
    names = tuple(f"ap{number}" for number in range(receivers))
    fields = {"floors": (-1, 4), "not_heard": (MARKER,), "min_heard": 2, "max_heard": 200, "max_mean_rssi": -30.0}
    return msgspec.structs.replace(bundle.settings, receivers=names, **fields)


@cache
def positioners(site_name):
    """One for each family, a blend of them all, and one with a fixed radius."""
    training = survey(
        site_name, 260 if site_name == "campus" else 60, seed=1
    )  # enough for tables whose rows are picked
    scaled = select_model(training, "knn", True, 0.1, seed=0, quiet=True).positioner
    models = {name: next(fit([training], 0))[0] for name, fit in FAMILIES.items()}
    chosen = {name: replace(scaled, members=[(1.0, model)]) for name, model in models.items()}
    chosen["knn"] = scaled
    chosen["blend"] = replace(scaled, members=[(1 / len(models), model) for model in models.values()])
    chosen["fixed"] = replace(chosen["blend"], difficulty=None, scale=None)
    return chosen


@pytest.fixture(scope="module", params=list(product(SITES, [*FAMILIES, "blend", "fixed"])), ids="-".join)
def pair(request, bundle, without_onnxruntime):
    site_name, family = request.param
    site_settings = settings_of(site_name, bundle)
    typical_error = positioners(site_name)["knn"].difficulty.typical_error
    model = model_body(positioners(site_name)[family], site_settings) + stamp(2 * typical_error)
    with without_onnxruntime():
        on_numpy = Graph(model)
    return Pair(Graph(model), on_numpy, survey(site_name, 150, seed=2).rssi, site_settings.frame, typical_error)


def assert_same_circles(pair, rssi):
    position, radius, floor, scores = pair.numpy.run(rssi, *OUTPUTS)
    stock_position, stock_radius, stock_floor, stock_scores = pair.stock.run(rssi, *OUTPUTS)
    answered = np.isfinite(stock_radius)
    assert (np.isfinite(radius) == answered).all()
    assert (np.isfinite(position) == np.isfinite(stock_position)).all()
    reach = np.linalg.norm(position - stock_position, axis=1) + stock_radius
    allowance = numpy_allowance(pair.frame.to_ground(position), radius, pair.typical_error)
    assert (reach <= radius + allowance)[answered].all()
    assert (radius <= stock_radius + allowance)[answered].all()
    assert scores == pytest.approx(stock_scores, abs=0.002)
    is_tie = abs(scores[:, 0] - scores[:, 1]) < 0.004
    assert (floor == stock_floor)[~is_tie].all()
    return answered


def test_each_circle_holds_the_one_from_onnxruntime(pair):
    assert pair.numpy.on_numpy
    assert not pair.stock.on_numpy
    assert assert_same_circles(pair, pair.scans).mean() > 0.9


READINGS = st.one_of(
    st.floats(-128, 0, width=32),
    st.integers(-256, 0).map(lambda halves: halves / 2),  # where rounding ties
    st.sampled_from([np.nan, np.inf, -np.inf, 100.0, 0.0, -127.0, MARKER, -1e30]),
)


@settings(max_examples=25)
@given(
    row=st.integers(0, 299),
    gain=st.floats(-30, 30),
    changes=st.dictionaries(st.integers(0, 299), READINGS, max_size=12),
    unheard=st.one_of(st.just(np.nan), READINGS),
)
def test_and_so_it_does_for_any_scan(pair, row, gain, changes, unheard):
    scan = pair.scans[row] + np.float32(gain)
    filled = np.where(np.isnan(scan), np.float32(unheard), scan)
    for column, value in changes.items():
        scan[column % len(scan)] = value
    half_filled = np.where(np.arange(len(scan)) % 2, scan, filled)
    assert_same_circles(pair, np.stack([scan, filled, half_filled, np.full_like(scan, np.nan)]))


def test_a_scan_gets_the_same_answer_in_any_batch(pair):
    assert len(pair.scans) > 2 * BATCH
    for graph in (pair.numpy, pair.stock):
        together = graph.run(pair.scans, *OUTPUTS)
        for rows in (slice(0, 0), slice(5, 6), slice(9, 12), slice(20, 57), slice(None, None, -3)):
            for alone, whole in zip(graph.run(pair.scans[rows], *OUTPUTS), together, strict=True):
                np.testing.assert_array_equal(alone, whole[rows], strict=True)


@pytest.mark.parametrize("site_name", ["room", "campus"])
def test_a_labeller_agrees_too(site_name, bundle, without_onnxruntime):
    [(_, network)] = positioners(site_name)["mlp"].members
    model = labeller_graph(network, settings_of(site_name, bundle))
    scans = survey(site_name, 50, seed=2).rssi
    with without_onnxruntime():
        [position] = Graph(model).run(scans, "position")
    assert position == pytest.approx(Graph(model).run(scans, "position")[0], abs=0.001)


def test_the_runtime_has_just_the_operators_that_export_writes(bundle):
    bodies = [model_body(positioner, settings_of("room", bundle)) for positioner in positioners("room").values()]
    written = {node.op_type for body in bodies for node in onnx.load_from_string(body).graph.node}
    assert written == set(OPERATORS)


def test_a_graph_stores_no_table_twice(bundle):
    knn = replace(positioners("room")["knn"].difficulty.knn, gain_spread=4.0)  # which reads the levels a second time
    body = model_body(replace(positioners("room")["fixed"], members=[(1.0, knn)]), settings_of("room", bundle))
    tables = [
        constant.raw_data for constant in onnx.load_from_string(body).graph.initializer if len(constant.dims) == 2
    ]
    assert len(set(tables)) == len(tables) > 2


def heard_more_and_more(receivers):
    """41 scans of whole levels, of which the first hears nothing and the last everything."""
    rng = np.random.default_rng(0)
    shares_heard = np.linspace(0, 1, 41)[:, None]
    return rng.integers(100, 128, (41, receivers)) * (rng.random((41, receivers)) < shares_heard)


@pytest.mark.parametrize("offset", [0, 1])
def test_a_product_is_the_same_whether_it_skips_rows_or_not(offset):
    entries = np.random.default_rng(1).integers(-128, 128, (400, 300))
    stored = bytes(offset) + entries.astype(np.float32).tobytes()
    table = np.frombuffer(stored, np.float32, offset=offset).reshape(entries.shape)
    x = heard_more_and_more(400)
    assert (FloatProduct(table)(x.astype(np.float32)) == x @ entries).all()


@pytest.mark.parametrize("receivers", [400, 4000])
def test_a_product_of_bytes_is_exact_even_past_what_float32_holds(receivers):
    table = np.random.default_rng(1).integers(0, 128, (receivers, 20))
    x = heard_more_and_more(receivers)
    assert (byte_product(x.astype(np.uint8), table.astype(np.int8), -128) == x @ (table + 128)).all()
