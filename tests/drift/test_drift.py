"""What the monitor finds in unlabelled scans, and what the certificate does about it."""

from itertools import islice

import numpy as np
import pytest

from support import Live, inside, surefix
from surefix._bundle import read_bundle
from surefix._certify import Supervisor
from surefix._certify.calibration import certify_labels
from surefix._drift import Drift
from surefix._feeds import Scan
from surefix._gateway.core import CertificateState
from surefix._locate import Engine
from surefix_calibrator._simulation import HOME, RECEIVERS, ROOMS, SimulatedSite, write_site_file


def walked(site, count=600, tags=6):
    return np.concatenate(list(islice(site.walk(tags, step=2.0), count // tags)))


def changed(rssi, **db):
    return rssi + np.array([db.get(name, 0) for name in RECEIVERS])


def test_a_healthy_site_stays_certified_and_pays_little_for_suspicions(bundle, site):
    live = Live(bundle)
    certificates = []
    for rssi in np.split(site.scans(walked(site, 1200)), 20):
        assert np.mean([fix.certified for fix in live.play(rssi)]) > 0.9
        certificates.append(live.state.certificate)
    assert np.mean([bool(certificate.ignored) for certificate in certificates]) <= 0.15
    assert max(certificate.mean_radius for certificate in certificates) <= 1.2 * bundle.certificate.mean_radius


@pytest.mark.parametrize("room", list(ROOMS)[::2])
def test_everyone_in_one_room_is_no_reason_to_withdraw(bundle, site, room):
    desks = np.random.default_rng(0).uniform(ROOMS[room][:2], ROOMS[room][2:], (6, 2))
    for places in (desks, desks[:1].repeat(6, axis=0)):
        fixes = Live(bundle).play(site.scans(np.tile(places, (60, 1))))
        assert np.mean([fix.certified for fix in fixes]) > 0.98


@pytest.mark.parametrize("name", RECEIVERS[1::5])
@pytest.mark.parametrize("db", [10, -10, np.nan])
def test_a_dead_or_shifted_receiver_is_ignored_and_then_taken_back(bundle, site, name, db):
    live = Live(bundle)
    places = walked(site, 480)
    fixes = live.play(changed(site.scans(places), **{name: db}))
    assert live.state.status == "certified"
    assert name in live.state.certificate.ignored
    assert len(live.state.certificate.ignored) <= 2
    fault = live.state.faults[name]
    assert fault.kind == "silent" if np.isnan(db) else fault.db == pytest.approx(db, abs=4)
    assert np.mean([fix.certified for fix in fixes]) > 0.98
    assert inside(fixes, places)[120:].mean() >= 0.88

    live.play(site.scans(walked(site, 240)))
    assert name not in live.state.certificate.ignored


def test_three_shifted_receivers_are_told_from_their_neighbours(bundle, site):
    live = Live(bundle)
    live.play(changed(site.scans(walked(site, 180)), ap01=10, ap02=10, ap09=-10))
    assert live.state.certificate.ignored == ("ap01", "ap02", "ap09")


def test_a_burst_of_faults_leaves_no_known_bad_receiver_in_use(bundle):
    supervisor = Supervisor(Engine(bundle), bundle.certificate, {}, None)
    for count in range(1, 6):
        supervisor.check([], RECEIVERS[:count], now=0.0)
        assert (supervisor.certificate.ignored, supervisor.drift) == (RECEIVERS[:count], None)

    # A receiver that flickers is ignored at once each time, but soon has to wait its turn to be taken back.
    for _ in range(3):
        supervisor.check([], RECEIVERS[:2], now=0.0)
        supervisor.check([], RECEIVERS[:1], now=0.0)
    assert supervisor.is_behind
    assert tuple(supervisor.faults) == supervisor.certificate.ignored == RECEIVERS[:2]
    supervisor.check([], RECEIVERS[:1], now=60.0)
    assert supervisor.certificate.ignored == RECEIVERS[:1]


def test_ignoring_receivers_replays_the_labels_without_them(bundle):
    engine = Engine(bundle)
    ignored = RECEIVERS[:5]
    supervisor = Supervisor(engine, bundle.certificate, {}, None)
    supervisor.check([], ignored, now=0.0)
    replayed = certify_labels(bundle, engine.estimator(ignored))
    assert replayed.mean_radius > 1.1 * bundle.certificate.mean_radius
    assert replayed.lambda_hat != bundle.certificate.lambda_hat
    for name in ("lambda_hat", "lambda_still", "mean_radius"):
        assert getattr(supervisor.certificate, name) == pytest.approx(getattr(replayed, name))


def test_an_ignored_receivers_readings_have_no_say(bundle, site):
    live = Live(bundle)
    live.play(changed(site.scans(walked(site)), ap05=np.nan))
    engine = live.pipeline.engine
    rssi = site.scans(site.places(50))
    origins = [(None, None, None)] * 50
    answers = [
        engine.fixes(changed(rssi, ap05=db).astype(np.float32), origins, live.state.certificate)
        for db in (0, 20, np.nan)
    ]
    assert answers[0] == answers[1] == answers[2]


def test_two_receivers_that_change_places_are_both_ignored(bundle, site):
    live = Live(bundle)
    order = [7, *range(1, 7), 0, *range(8, 12)]
    places = walked(site)
    fixes = live.play(site.scans(places)[:, order])
    assert live.state.certificate.ignored == ("ap01", "ap08")
    assert inside(fixes, places)[300:].mean() >= 0.88


def test_scans_that_nothing_explains_withdraw_the_certificate_until_normal_ones_return(bundle, site):
    live = Live(bundle)
    fixes = live.play(np.random.default_rng(0).permuted(site.scans(walked(site, 300)), axis=1))
    assert live.state.status == "drifted"
    assert not any(fix.certified for fix in fixes[100:])
    assert "survey again" in live.state.drift.advice
    live.play(site.scans(walked(site, 600)))
    assert live.state.status == "certified"


def test_a_withdrawal_does_not_clear_for_a_lack_of_scans(bundle):
    live = Live(bundle, CertificateState(bundle.certificate, Drift(unfamiliar=True)))
    live.pipeline.judge.check(live.time)
    assert live.pipeline.judge.verdict.state.drift == Drift(unfamiliar=True)


def test_a_new_receiver_is_named_and_changes_nothing(bundle, site):
    live = Live(bundle)
    live.play(site.scans(walked(site, 300)), newcomer=-60)
    assert live.pipeline.verdict.report.appeared == ("newcomer",)
    assert live.state == CertificateState.of(bundle)


@pytest.mark.parametrize("gain", [12, -10])
def test_a_devices_gain_is_taken_out_and_no_other_device_pays(bundle, site, gain):
    places = walked(site, 1200)
    rssi = site.scans(places)
    rssi[::6] = site.scans(places[::6], gain)
    live = Live(bundle)
    fixes = live.play(rssi)
    assert live.pipeline.verdict.report.with_gain == {"tag0"}
    assert live.state.certificate.ignored == ()
    certified = np.array([fix.certified for fix in fixes])[120::6]
    assert certified.mean() >= 0.8
    assert inside(fixes, places)[120::6][certified].mean() >= 0.88


@pytest.mark.parametrize("tags", [3, 6, 30])
def test_one_device_that_no_place_explains_loses_its_claim_alone_and_the_log_says_so_once(bundle, site, tags, caplog):
    caplog.set_level("INFO")
    rssi = site.scans(walked(site, 50 * tags, tags))
    rssi[::tags] = np.random.default_rng(0).permuted(rssi[::tags], axis=1)
    live = Live(bundle)
    fixes = live.play(rssi, tags)[25 * tags :]
    doubted = [fix for fix in fixes if fix.x is not None and not fix.certified]
    assert {(fix.device, fix.reason[:10]) for fix in doubted} == {("tag0", "odd device")}
    assert len(doubted) >= 0.8 * 25

    assert live.play(site.scans(walked(site, 25 * tags, tags)), tags)[-tags].certified
    lines = [message[:30] for message in caplog.messages if message.startswith("Device")]
    assert lines == ["Device 'tag0' is not certified", "Device 'tag0' is certified aga"]


def test_harder_scans_widen_the_circles_and_the_certificate_says_so(bundle, site):
    places = walked(site, 1200)
    rssi = site.scans(places)
    rssi += np.random.default_rng(0).normal(0, 3.5, rssi.shape)
    live = Live(bundle)
    live.play(rssi)
    certificate = live.state.certificate
    assert certificate.widening > 1
    assert "allowance, not a proof" in certificate.in_words()
    if not certificate.ignored:
        assert certificate.lambda_hat == pytest.approx(bundle.certificate.lambda_hat * certificate.widening)


def test_a_site_with_no_training_spots_keeps_its_healthy_receivers_and_finds_a_faulty_one(tmp_path):
    site = SimulatedSite(0, HOME)
    site.write_survey(tmp_path / "stops.csv", spots=23, scans_per_spot=6)
    write_site_file(tmp_path / "site.toml", HOME)
    with (tmp_path / "site.toml").open("a") as file:
        for name, (x, y) in HOME.receivers.items():
            file.write(f'\n[[receivers]]\nid = "{name}"\nx = {x}\ny = {y}\n')
    flags = ("--site", tmp_path / "site.toml", "--method", "rcps")
    surefix("export", tmp_path / "stops.csv", "-o", tmp_path / "site.surefix", *flags)
    bundle = read_bundle(tmp_path / "site.surefix")

    def ignored_along_a_walk(shift):
        pipeline = Live(bundle).pipeline
        rssi = site.scans(np.concatenate(list(islice(site.walk(1), 300)))) + np.where(
            np.array(site.receivers) == "study", shift, 0
        )
        for second, row in enumerate(rssi.tolist()):
            levels = {name: level for name, level in zip(site.receivers, row, strict=True) if not np.isnan(level)}
            pipeline.answer([Scan("tag", levels, 2.0 * second, recorded=True)], 0.0)
            yield pipeline.verdict.state.certificate.ignored

    assert np.mean([bool(ignored) for ignored in ignored_along_a_walk(0)]) <= 0.1
    assert list(ignored_along_a_walk(-15))[-1] == ("study",)
