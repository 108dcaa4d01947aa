"""Labels that arrive while a gateway serves."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
from scipy.stats import binom

from support import Bench, heard
from surefix import InputError
from surefix._gateway.core import LabelBook, LabelRecord
from surefix._gateway.core.label_rules import Label, judge_labels
from surefix._gateway.service.label_store import LabelStore

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-3" / "labels-0123456789abcdef.json"


def label(bench, row, x, y):
    bench.scan("tag", row)
    bench.send("surefix/labels/tag", {"x": x, "y": y})


def judged(bench):
    """The certificate in force once the labels are tested. The scans are kept from the checks on receivers."""
    bench.run()
    judge = bench.gateway.pipeline.judge
    judge.waiting.clear()
    judge.check(bench.now)
    bench.run()
    return bench.gateway.certificate_state.certificate


def harder(site, places):
    """Scans of a site that has changed: each sounds as if it came from a few metres away."""
    return site.scans(places + site.rng.normal(0, 4, places.shape))


def label_all(bench, rssi, places):
    for row, (x, y) in zip(rssi, places.tolist(), strict=True):
        label(bench, row, x, y)


def coverage(bench, rssi, places):
    for row in rssi:
        bench.scan("other", row)
    fixes = [(fix, at) for fix, at in zip(bench.run(), places, strict=True) if fix["certified"]]
    assert len(fixes) > 0.9 * len(places)
    return np.mean([math.dist((fix["x"], fix["y"]), at) <= fix["radius"] for fix, at in fixes])


def with_claim(bundle, **changes):
    return bundle.certified_by(msgspec.structs.replace(bundle.certificate, **changes))


def test_labels_widen_the_circles_of_a_site_that_became_harder(bundle, site):
    bench, places, fresh = Bench(bundle), site.places(60), site.places(300)
    assert coverage(bench, harder(site, fresh), fresh) < 0.8
    label_all(bench, harder(site, places[:24]), places[:24])
    assert judged(bench) == bundle.certificate
    label_all(bench, harder(site, places[24:]), places[24:])
    assert judged(bench).id != bundle.certificate.id
    assert coverage(bench, harder(site, fresh), fresh) >= 0.9
    assert json.loads(bench.on("surefix/certificate")[-1])["labels"]["spots"] == 60


def test_only_drawn_places_shrink_the_circles_and_only_their_own_kind(bundle, site):
    wide = with_claim(bundle, lambda_hat=4 * bundle.certificate.lambda_hat, lambda_still=20.0, lambda_moving=30.0)
    chosen, drawn, places = Bench(wide), Bench(wide), site.places(40)
    label_all(chosen, site.scans(places), places)
    assert judged(chosen).lambda_hat == wide.certificate.lambda_hat

    for _ in range(40):
        place = json.loads(json.dumps(msgspec.to_builtins(drawn.gateway.labels.next_place)))
        label(drawn, site.scans(np.array([[place["x"], place["y"]]]))[0], place["x"], place["y"])
        drawn.run()
    certificate = judged(drawn)
    assert bundle.certificate.lambda_hat / 2 < certificate.lambda_hat < wide.certificate.lambda_hat / 2
    assert (certificate.lambda_still, certificate.lambda_moving) == (20.0, 30.0)
    fresh = site.places(300)
    assert coverage(drawn, site.scans(fresh), fresh) >= 0.9


def test_a_label_is_scored_alike_whatever_the_labels_before_it_did(bundle, site):
    bench, places = Bench(bundle), site.places(30)
    rssi = harder(site, places)
    label_all(bench, rssi, places)
    first = judged(bench)
    label_all(bench, rssi, places)
    assert first.lambda_hat > 1.2 * bundle.certificate.lambda_hat
    assert judged(bench).lambda_hat == pytest.approx(first.lambda_hat, rel=0.005)
    assert len(bench.gateway.labels.record.labels) == 30


def test_a_tracked_label_is_scored_alike_after_labels_have_shrunk_the_still_circles(bundle, site):
    slow = replace(bundle, settings=msgspec.structs.replace(bundle.settings, lag=10.0))
    wide = with_claim(slow, lambda_still=4.0)
    [row] = site.scans(np.array([[15.0, 9.0]]))
    lucky = tuple(Label(number, -50.0, None, True, True, 0.3, 0.3) for number in range(30))
    radii, scores = [], []
    for labels in ((), lucky):
        bench = Bench(wide)
        bench.gateway.labels.record = LabelRecord(labels)
        judged(bench)
        for receiver, rssi in zip(site.receivers, row.tolist(), strict=True):
            bench.send(f"surefix/readings/{receiver}", {"device": "tag", "rssi": rssi})
        [fix] = bench.run(1.0)
        bench.send("surefix/labels/tag", {"x": 2.0, "y": 2.0})
        bench.run()
        radii.append(fix["radius"])
        scores.append(bench.gateway.labels.record.labels[-1].first_score)
    assert radii[1] < 0.95 * radii[0]
    assert scores[1] == pytest.approx(scores[0], rel=0.01)

    bench.gateway.adopt(bench.gateway.pipeline.judge)  # as after a change of the site file, which ends every track
    bench.send("surefix/labels/tag", {"x": 5.0, "y": 2.0})
    bench.run()
    assert bench.gateway.junk["label_without_fix"] == 1


def test_one_wild_label_does_not_blow_up_the_circles(bundle, site):
    bench, places = Bench(bundle), site.places(30)
    label_all(bench, site.scans(places), places)
    judged(bench)
    label(bench, site.scans(np.array([[1.0, 1.0]]))[0], *site.building.size)
    after = judged(bench)
    *honest, wild = (spot.first_score for spot in bench.gateway.labels.record.labels)
    assert wild > 3 * max(honest)
    assert after.lambda_hat <= 1.26 * max(honest) * bundle.certificate.lambda_hat


def test_labels_give_a_first_certificate_and_count_down_to_it(bundle, site):
    bench, places = Bench(with_claim(bundle, labels_needed=22, n_labeled=0)), site.places(25)
    label_all(bench, site.scans(places[:20]), places[:20])
    for row in site.scans(places[:1].repeat(10, axis=0)):
        label(bench, row, places[0, 0] + 0.05, places[0, 1])
    judged(bench)
    bench.scan("tag", row)
    (fix,) = bench.run()
    assert (fix["certified"], fix["reason"]) == (False, "not certified yet: 5 more labelled spots are needed")
    assert json.loads(bench.on("surefix/certificate")[-1])["status"] == "uncertified"
    label_all(bench, site.scans(places[20:]), places[20:])
    assert judged(bench).n_labeled == 25
    fresh = site.places(200)
    assert coverage(bench, site.scans(fresh), fresh) >= 0.9


def stand(bench, site, device, place, windows=3):
    """Sends single readings from one place, and gives the last fix."""
    for row in site.scans(np.tile(place, (windows, 1))):
        for receiver, level in heard(row).items():
            bench.send(f"surefix/readings/{receiver}", {"device": device, "rssi": level})
        (fix,) = (fix for fix in bench.run(1.0) if fix["device"] == device)
    return fix


def test_a_first_certificate_covers_only_the_kind_of_fix_that_was_labelled(bundle, site):
    guessed = with_claim(bundle, labels_needed=22, n_labeled=0, lambda_hat=0.5, lambda_still=0.5)
    bench, places = Bench(guessed), site.places(25)
    for number, place in enumerate(places):
        stand(bench, site, f"tag{number}", place)
        bench.send(f"surefix/labels/tag{number}", {"x": place[0], "y": place[1]})
    judged(bench)
    fresh = site.places(100)
    fixes = [stand(bench, site, f"other{number}", place) for number, place in enumerate(fresh)]
    assert all(fix["certified"] for fix in fixes)
    held = [math.dist((fix["x"], fix["y"]), at) <= fix["radius"] for fix, at in zip(fixes, fresh, strict=True)]
    assert np.mean(held) >= 0.9

    bench.scan("whole", site.scans(places)[0])
    (fix,) = bench.run()
    assert not fix["certified"]
    assert fix["reason"] == "not certified yet for whole scans: 25 more labelled spot(s) are needed"
    label_all(bench, site.scans(fresh[:25]), fresh[:25])
    assert judged(bench).n_labeled == 50
    assert coverage(bench, site.scans(fresh), fresh) >= 0.9


def spots(scores, drawn=False, tracked=False):
    return [Label(row, 0, None, drawn, tracked, score, score) for row, score in enumerate(scores)]


def book(bundle, labels):
    return LabelBook(bundle, LabelRecord(tuple(labels)))


def test_tracked_labels_keep_the_allowance_and_the_check_walks_threshold(bundle):
    lucky = spots([0.1] * 30, drawn=True, tracked=True)
    for on_walk, lowest in ((None, math.sqrt(-math.log(0.1))), (2.5, 2.5)):
        wide = with_claim(bundle, lambda_still=4.0, lambda_moving=on_walk)
        certificate = book(wide, lucky).apply(wide.certificate)
        assert certificate.lambda_still == pytest.approx(lowest)
        assert (certificate.lambda_hat, certificate.lambda_moving) == (wide.certificate.lambda_hat, on_walk)


def test_labels_shrink_only_the_circles_that_they_tested(bundle):
    own, labels = bundle.certificate, book(bundle, spots([0.5] * 30, drawn=True))
    earned = labels.apply(own).lambda_hat
    assert earned == pytest.approx(0.5 * own.lambda_hat, rel=0.005)
    lowered_by_a_pool = msgspec.structs.replace(own, lambda_hat=0.8 * own.lambda_hat)
    assert labels.apply(lowered_by_a_pool).lambda_hat == earned
    assert labels.apply(msgspec.structs.replace(own, ignored=("ap01",))).lambda_hat == own.lambda_hat


def test_a_wild_label_does_not_take_a_first_certificate_away(bundle):
    own = msgspec.structs.replace(bundle.certificate, labels_needed=22)
    result = judge_labels(spots([0.8] * 25 + [9.0]), own)
    assert (result.needed, result.counted) == (0, 25)
    assert result.factor < 1.01


def test_a_wild_label_keeps_a_first_certificate_waiting_until_it_is_outvoted(bundle):
    own = msgspec.structs.replace(bundle.certificate, labels_needed=22)
    waiting = judge_labels(spots([9.0] + [0.8] * 29), own)
    assert (waiting.needed, waiting.wild.first_score) == (32, 9.0)
    assert judge_labels(spots([9.0] + [0.8] * 61), own).factor == 1.0


def test_repeating_a_label_until_it_fits_shrinks_nothing(bundle):
    retried = [msgspec.structs.replace(spot, latest_score=0.2) for spot in spots([0.9] * 30, drawn=True)]
    assert judge_labels(retried, bundle.certificate).factor == pytest.approx(0.9, rel=0.005)


def test_the_factor_is_seldom_too_small_at_any_time(bundle):
    """Scores are uniform up to 0.8, so a factor below 0.72 misses more than a tenth. Every fifth label is a look."""
    rng, trials = np.random.default_rng(0), 40
    smallest = []
    for _ in range(trials):
        labels = spots(rng.uniform(0, 0.8, 150).tolist(), drawn=True)
        smallest.append(min(judge_labels(labels[:count], bundle.certificate).factor for count in range(25, 151, 5)))
    assert np.count_nonzero(np.array(smallest) < 0.72) <= binom.isf(1e-3, trials, 0.1)
    assert max(smallest) < 0.8


@pytest.mark.parametrize(
    ("device", "payload", "age", "cause"),
    [
        ("stranger", {"x": 1, "y": 1}, 0, "label_without_fix"),
        ("tag", {"x": 1, "y": 1}, 20, "label_without_fix"),
        ("tag", {"x": 1500, "y": 900}, 0, "label_outside_site"),
        ("tag", {"x": "1", "y": 1}, 0, "wrong_fields"),
        ("tag", b'{"x": 1e999, "y": 1}', 0, "wrong_fields"),
        ("tag", b"here", 0, "not_json"),
        ("tag", b" " * 2000, 0, "too_large"),
    ],
)
def test_a_bad_label_is_counted_by_its_cause(bundle, site, device, payload, age, cause):
    bench = Bench(bundle)
    bench.scan("tag", site.scans(site.places(1))[0])
    bench.run(age)
    bench.send(f"surefix/labels/{device}", payload)
    bench.run()
    assert bench.gateway.junk == {cause: 1}
    assert not bench.gateway.labels.record.labels


def test_stored_labels_open_and_a_damaged_or_newer_file_is_not_overwritten(tmp_path):
    subject = "0123456789abcdef0000"
    path = Path(shutil.copy(FIXTURE, tmp_path))
    assert LabelStore(tmp_path, subject).stored.labels[1] == Label(4.0, 2.5, 1, True, True, 0.5, 0.75)
    path.write_bytes(FIXTURE.read_bytes().replace(b'"format_version":1', b'"format_version":2'))
    with pytest.raises(InputError, match="Upgrade"):
        LabelStore(tmp_path, subject)
    path.write_bytes(b"{")
    assert not LabelStore(tmp_path, subject).stored.labels
    assert [kept.read_bytes() for kept in tmp_path.glob("*.corrupt-*")] == [b"{"]
