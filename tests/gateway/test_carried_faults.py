"""A known fault outlasts the bundle under which it was found."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from support import ROOT, surefix
from surefix._bundle import read_bundle
from surefix._certify import Supervisor
from surefix._drift import Drift, Fault
from surefix._gateway.config import Config
from surefix._gateway.core import CertificateState
from surefix._gateway.service import Daemon
from surefix._gateway.service.starting_state import starting_state
from surefix._gateway.service.state import Entry, State
from surefix._locate import Engine
from surefix_calibrator._evidence.fresh_labels import mapped_from_labels

LOW = Fault("shifted", -15)


def history_with(bundle, drift=None, **faults):
    """The newest entry, as it would be under another model of the same site."""
    return [Entry(0, "another", "another", 0, CertificateState(bundle.certificate, drift, faults))]


@pytest.fixture(scope="module")
def exported_again(survey, tmp_path_factory):
    path = tmp_path_factory.mktemp("again") / "site.surefix"
    surefix("export", survey, "-o", path, "--model", "knn", "--window", 0.5, "--method", "rcps", "--seed", 3)
    return path


def test_the_same_survey_exported_again_is_certified_without_the_faulty_receiver(bundle, exported_again):
    engine = Engine(read_bundle(exported_again))
    state = starting_state(engine, history_with(bundle, AP04=LOW, gone=LOW), bundle)
    assert (state.faults, state.drift) == ({"ap04": LOW}, None)
    supervisor = Supervisor(engine, engine.bundle.certificate, {}, None)
    supervisor.check([], ["ap04"], 0.0)
    assert state.certificate == supervisor.certificate != engine.bundle.certificate


def test_a_gateway_that_starts_on_a_new_bundle_stores_the_fault_before_it_serves(bundle, exported_again, tmp_path):
    with closing(State(tmp_path)) as state:
        state.record(
            Entry(
                0, bundle.subject, bundle.certificate.id, 0, CertificateState(bundle.certificate, Drift(died=("ap04",)))
            )
        )
    worker = Daemon(Config(bundle=str(exported_again), state=str(tmp_path))).worker
    with closing(worker._state) as state:
        assert worker.certificate_state.certificate.ignored == ("ap04",)
        assert state.history[0].certificate_state == worker.certificate_state


@pytest.mark.parametrize("is_mended", [True, False])
def test_new_labels_clear_a_receiver_only_if_they_show_it_mended(bundle, bundle_path, site, tmp_path, is_mended):
    site.write_survey(tmp_path / "labels.csv", 40, 4)
    surefix("recalibrate", bundle_path, "--calibration", tmp_path / "labels.csv", "-o", tmp_path / "new")
    new = read_bundle(tmp_path / "new")
    if not is_mended:
        level = new.held_out.level + np.float32(LOW.db) * (new.held_out.column == 3)
        new = replace(new, held_out=replace(new.held_out, level=level))
    state = starting_state(Engine(new), history_with(bundle, ap04=LOW), bundle)
    assert state.certificate.ignored == (() if is_mended else ("ap04",))


def test_half_of_a_swap_is_carried_as_a_misfit(bundle):
    swap = {"ap04": Fault("swapped", partner="gone"), "gone": Fault("swapped", partner="ap04")}
    assert starting_state(Engine(bundle), history_with(bundle, **swap), None).faults == {"ap04": Fault("misfit")}


def test_a_bundle_that_cannot_heal_is_withdrawn(bundle):
    old_format = read_bundle(ROOT / "tests/fixtures/format-1/site.surefix")
    state = starting_state(Engine(old_format), history_with(bundle, ap04=LOW), None)
    assert (state.faults, state.drift) == ({}, Drift(shifted={"ap04": -15}))


def test_labels_that_replace_the_survey_end_a_withdrawal(bundle):
    relabelled = mapped_from_labels(bundle)
    history = history_with(bundle, Drift(unfamiliar=True, shifted={"ap04": -15}))
    assert starting_state(Engine(relabelled), history, bundle) == CertificateState.of(relabelled)
