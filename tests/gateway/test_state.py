import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import msgspec
import pytest

from support import ROOT, START
from surefix import InputError
from surefix._drift.finding import Drift
from surefix._gateway.core.certificate_state import CertificateState
from surefix._gateway.core.sampling import POOL_SECONDS, POOL_SIZE
from surefix._gateway.service.state import Entry, State, certificate_state_of, read_history

DEAD = Drift(died=("ap01",))


def with_lambda(bundle, value):
    return bundle.certified_by(msgspec.structs.replace(bundle.certificate, lambda_hat=value))


def entry(bundle, value=9.0, drift=None):
    return Entry(
        START,
        bundle.subject,
        bundle.certificate.id,
        START,
        CertificateState(with_lambda(bundle, value).certificate, drift),
    )


def test_state_applies_only_to_its_own_bundle(bundle, tmp_path):
    with closing(State(tmp_path)) as state:
        state.record(entry(bundle, drift=DEAD))
        state.add_scans(bundle.subject, [b"scan"], START)
        assert list(state.scans("another", START)) == []
    history, recalibrated, other = read_history(tmp_path), with_lambda(bundle, 5.0), replace(bundle, body=b"other")
    assert certificate_state_of(bundle, history) == entry(bundle, drift=DEAD).certificate_state
    assert certificate_state_of(recalibrated, history) == CertificateState(recalibrated.certificate, DEAD)
    assert certificate_state_of(other, history) == CertificateState(other.certificate)


def test_the_pool_and_the_history_are_bounded(bundle, tmp_path):
    with closing(State(tmp_path)) as state:
        for number in range(1, 131):
            state.record(entry(bundle, float(number)))
        state.add_scans("s", [b"%d" % number for number in range(POOL_SIZE + 50)], START)
        kept = [scan for batch in state.scans("s", START) for scan in batch]
        assert (len(kept), kept[0]) == (POOL_SIZE, b"50")
        assert list(state.scans("s", START + POOL_SECONDS + 3600)) == []
    assert [one.certificate_state.certificate.lambda_hat for one in read_history(tmp_path)] == list(range(130, 30, -1))


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"rubbish" * 999,
        lambda content: content[:5000],
        lambda content: content.replace(b":9.0,", b":1.0,"),
    ],
)
def test_a_corrupt_file_is_set_aside_whole(bundle, tmp_path, damage):
    with closing(State(tmp_path)) as state:
        state.record(entry(bundle))
    damaged = damage((tmp_path / "state.sqlite").read_bytes())
    (tmp_path / "state.sqlite").write_bytes(damaged)
    with closing(State(tmp_path)) as state:
        assert state.history == [entry(bundle)]
        state.record(entry(bundle, 3.0))
    assert [path.read_bytes() for path in tmp_path.glob("*.corrupt-*")] == [damaged]
    assert read_history(tmp_path) == [entry(bundle, 3.0), entry(bundle)]


@pytest.mark.parametrize("has_copy", [True, False])
def test_a_file_that_a_power_cut_emptied_is_told_and_its_last_entry_returns(bundle, tmp_path, caplog, has_copy):
    with closing(State(tmp_path)) as state:
        state.record(entry(bundle))
        state.record(entry(bundle, drift=DEAD))
    assert not caplog.text
    for name in ["state.sqlite"] if has_copy else ["state.sqlite", "latest.json"]:
        (tmp_path / name).write_bytes(b"")
    State(tmp_path).close()
    assert ("has lost its history" if has_copy else "is empty") in caplog.text
    assert read_history(tmp_path) == [entry(bundle, drift=DEAD)] * has_copy


def test_the_first_format_of_the_copy_opens(tmp_path):
    shutil.copy(ROOT / "tests/fixtures/format-3/latest.json", tmp_path)
    shutil.copytree(ROOT / "tests/fixtures/format-2/state", tmp_path / "whole")
    with closing(State(tmp_path)) as state:
        assert state.history == read_history(tmp_path / "whole")[:1]


@contextmanager
def read_only(folder, file_mode=0o444):
    """Root may write anywhere, so it becomes nobody meanwhile."""
    user = os.geteuid()
    folder.chmod(0o555)
    for path in folder.iterdir():
        path.chmod(file_mode)
    os.seteuid(user or 65534)
    try:
        yield
    finally:
        os.seteuid(user)
        for path in (folder, *folder.iterdir()):
            path.chmod(0o700)


def test_a_read_only_folder_is_read_and_then_served_from_memory(bundle, stack, caplog):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    stored, newer = entry(bundle, drift=DEAD), entry(bundle, 3.0)
    with closing(State(folder)) as state:
        state.record(stored)
    with read_only(folder):
        State(folder / "cannot be made").close()
        state = stack.enter_context(closing(State(folder)))
        state.add_scans("s", [b"scan"], START)
        state.record(newer)
        assert state.history == [newer, stored]
        assert list(state.scans("s", START)) == [[b"scan"]]
    assert "(it is read-only). Serving goes on from memory" in caplog.text
    state.save()
    assert read_history(folder) == [newer, stored]


def test_a_folder_that_cannot_even_be_read_is_refused(stack):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    State(folder).close()
    with read_only(folder, file_mode=0), pytest.raises(InputError, match="may not read it"):
        State(folder)


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.sqlite")) as database:
        database.execute("PRAGMA user_version = 4")
    with pytest.raises(InputError, match="Upgrade"):
        State(tmp_path)
    assert not list(tmp_path.glob("*.corrupt-*"))


def test_two_gateways_cannot_share_a_folder(tmp_path):
    with closing(State(tmp_path)), pytest.raises(InputError, match="another gateway"):
        State(tmp_path)


WRITER = """
import sys, pathlib, msgspec
from surefix._gateway.service.state import Entry, State
state, entry = State(pathlib.Path(sys.argv[1])), msgspec.json.decode(sys.argv[2], type=Entry)
for number in range(10**6):
    state.add_scans("s", [bytes(100)] * 500, entry.time)
    state.record(msgspec.structs.replace(entry, recalibrated=number))
    print(number, flush=True)
"""


def test_a_kill_at_any_moment_loses_no_finished_write(bundle, tmp_path):
    command = [sys.executable, "-c", WRITER, tmp_path, msgspec.json.encode(entry(bundle, drift=DEAD))]
    for round_ in range(10):
        with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
            finished = writer.stdout.readline()
            time.sleep(0.007 * round_)
            writer.kill()
            last = int((finished + writer.stdout.read()).split()[-1])
        with closing(State(tmp_path)) as state:
            assert state.history[0].recalibrated in (last, last + 1)
            assert certificate_state_of(bundle, state.history).drift == DEAD
    assert not list(tmp_path.glob("*.corrupt-*"))
