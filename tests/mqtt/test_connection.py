"""The connection on both of its paths: with our buffers, and on plain paho."""

import signal
import socket
import ssl
import subprocess
import threading

import numpy as np
import pytest
from paho.mqtt.client import Client as Paho

from servers import Broker
from support import eventually, require_tool
from surefix import SurefixError
from surefix._mqtt import Backoff, BrokerConfig, Connection, connection, tls
from surefix._mqtt.buffered_client import BufferedClient, fits_paho
from surefix._mqtt.plain_client import PlainClient


@pytest.fixture(params=[BufferedClient, PlainClient])
def link_to(request, monkeypatch, stack):
    """Makes a connection that keeps what it hears in `received`."""
    monkeypatch.setattr(connection, "fits_paho", lambda: request.param is BufferedClient)
    connection._client_type.cache_clear()
    stack.callback(connection._client_type.cache_clear)

    def link_to(url, *subscriptions, ca_file=None, **options):
        received = []
        config = BrokerConfig(broker=url, ca_file=ca_file)
        link = Connection(config, subscriptions, lambda *message: received.append(message), **options)
        assert type(link._client) is request.param
        link.received = received
        stack.callback(link.close)
        return link

    return link_to


def turn_until(link, condition):
    def is_met():
        for _ in range(50):
            link.turn(0)
        return condition()

    eventually(is_met)


def test_the_installed_paho_fits():
    assert fits_paho()


class WithoutHook(Paho):
    _sock_send = None


class WithAnotherSignature(Paho):
    def _sock_recv(self, bufsize, flags):
        return b""


class ReadingElsewhere(Paho):
    def _packet_read(self):
        return self.socket().recv(1)


class WithAnotherPacket(Paho):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._in_packet = object()


@pytest.mark.parametrize("paho", [WithoutHook, WithAnotherSignature, ReadingElsewhere, WithAnotherPacket])
def test_a_paho_that_has_changed_inside_does_not_fit(paho):
    assert not fits_paho(paho)


def test_messages_of_every_size_pass_both_ways(link_to, broker, client):
    client.publish("to/kept", b"old", qos=1, retain=True).wait_for_publish()
    link = link_to(broker.url, "to/+")
    link.connect()
    sizes = [*range(140), *range(16_360, 16_390), 70_000, *range(300, 900)]
    payloads = [np.random.default_rng(size).bytes(size) for size in sizes]
    for payload in payloads:
        client.publish("to/é", payload)
    link.send(("from/é", payload, False) for payload in payloads)
    turn_until(link, lambda: len(link.received) - 1 == len(client.on("from/é")) == len(payloads))
    assert link.received == [("to/kept", b"old", True)] + [("to/é", payload, False) for payload in payloads]
    assert client.on("from/é") == payloads


def test_a_burst_passes_through_tls(link_to, tmp_path, stack):
    certificate = tmp_path / "broker.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=b -keyout broker.key"
    command = [require_tool("openssl"), *request.split(), "-out", certificate, "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    settings = f"allow_anonymous true\ncertfile {certificate}\nkeyfile {tmp_path}/broker.key"
    broker = stack.enter_context(Broker(tmp_path, settings))
    link = link_to(f"mqtts://127.0.0.1:{broker.port}", "echo", ca_file=str(certificate))
    link.connect()
    messages = [("echo", b"x" * size, False) for size in (*range(300), 30_000, 1)]
    link.send(messages)
    turn_until(link, lambda: len(link.received) == len(messages))
    assert link.received == messages


def test_a_goodbye_follows_all_that_was_sent_and_cancels_the_will(link_to, broker, client):
    link = link_to(broker.url, "#", will=("will", b"lost", False))
    link.connect()
    link.send(("last", b"%d" % number, False) for number in range(500))
    link.close()
    client.publish("marker", b"")
    eventually(lambda: client.on("marker") and len(client.on("last")) == 500)
    assert not link.is_open
    assert not client.on("will")


def test_a_stalled_broker_shows_as_congestion_and_a_dead_one_as_a_loss(link_to, broker):
    link = link_to(broker.url, "to")
    link.connect()
    broker.process.send_signal(signal.SIGSTOP)
    turn_until(link, lambda: link.send([("from", bytes(30_000), False)] * 50) or link.turn(0) or link.congested)
    broker.kill()
    turn_until(link, lambda: not link.is_open)
    assert (link.ready, link.problem) == (False, "the connection was lost")
    broker.start()
    link.connect()
    assert not link.congested


def scripted_broker(stack, answers, connack=0):
    """Return the URL of a mock that gives each connection's subscription to `secret` the next of the answers.

    Mosquitto grants every subscription, so this stands in for the brokers that refuse one or hang up.
    """
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def serve():
        for answer in answers:
            peer, _ = listener.accept()
            with peer, peer.makefile("rb") as stream:
                while header := stream.read(2):
                    body = stream.read(header[1])
                    if header[0] == 0x10:
                        peer.sendall(bytes([0x20, 2, 0, connack]))
                    elif header[0] != 0x82 or (answer == "hang up" and b"secret" in body):
                        break
                    else:
                        is_refused = answer == "refuse" and b"secret" in body
                        peer.sendall(b"\x90\x03" + body[:2] + (b"\x80" if is_refused else b"\x00"))

    threading.Thread(target=serve, daemon=True).start()
    return f"mqtt://127.0.0.1:{listener.getsockname()[1]}"


@pytest.mark.parametrize(
    ("answers", "is_done_without"), [(["refuse"], True), (["hang up"] * 4, True), (["hang up", "grant"], False)]
)
def test_an_optional_subscription_is_done_without_only_if_refused(link_to, stack, caplog, answers, is_done_without):
    link = link_to(scripted_broker(stack, answers), "needed", optional=["secret"])
    turn_until(link, lambda: link.ready or (not link.is_open and link.open()))
    assert ("did not grant a subscription to secret" in caplog.text) == is_done_without


@pytest.mark.parametrize(("connack", "advice"), [(2, "client ids"), (3, "starting, overloaded"), (4, "password")])
def test_a_refusal_gets_the_advice_that_fits_it(stack, connack, advice):
    with pytest.raises(SurefixError, match=advice):
        Connection(BrokerConfig(broker=scripted_broker(stack, ["grant"], connack))).connect()


def test_a_stalled_handshake_is_given_up_and_named(stack, monkeypatch):
    monkeypatch.setattr(tls, "HANDSHAKE_SECONDS", 0.1)
    monkeypatch.setattr(connection, "_CONNECT_TIMEOUT", 3600)
    monkeypatch.setattr(connection, "_KEEPALIVE", 3600)
    listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    with pytest.raises(SurefixError, match="no answer to the handshake"):
        Connection(BrokerConfig(broker=f"mqtts://127.0.0.1:{listener.getsockname()[1]}")).connect()


def test_certificates_without_extensions_pass_and_are_still_verified(tmp_path, stack, monkeypatch):
    """The certificates are made as mosquitto-tls(7) says, and the context is as strict as that of Python 3.13."""
    key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    for command in (
        f"req -new -x509 -extensions v3_ca {key} -subj /CN=ca -keyout ca.key -out ca.crt",
        f"req -new -x509 -extensions v3_ca {key} -subj /CN=other -keyout other.key -out other.crt",
        f"req -new {key} -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        subprocess.run([require_tool("openssl"), *command.split()], cwd=tmp_path, check=True, capture_output=True)
    settings = f"allow_anonymous true\ncertfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    broker = stack.enter_context(Broker(tmp_path, settings))
    default_context = ssl.create_default_context

    def strict_context(**options):
        context = default_context(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def connect(host, authority):
        link = Connection(BrokerConfig(broker=f"mqtts://{host}:{broker.port}", ca_file=f"{tmp_path}/{authority}.crt"))
        link.connect()
        link.close()

    monkeypatch.setattr(ssl, "create_default_context", strict_context)
    connect("localhost", "ca")
    with pytest.raises(SurefixError, match=r"mismatch.*connect by a name that the certificate lists"):
        connect("127.0.0.1", "ca")
    with pytest.raises(SurefixError, match="the authority that signed it"):
        connect("localhost", "other")


def test_the_wait_grows_until_a_connection_has_lasted():
    backoff = Backoff()

    def wait_after(seconds_ready):
        if seconds_ready is not None:
            backoff.note_ready(0)
        return backoff.next_wait(seconds_ready or 0)

    assert [wait_after(None) for _ in range(7)] == [0.1, 0.2, 0.4, 0.8, 1.6, 2, 2]
    assert [wait_after(0.1) for _ in range(6)] == [0.2, 0.8, 3.2, 12.8, 30, 30]
    assert wait_after(None) == 2
    assert (wait_after(60), backoff.hang_ups) == (0.1, 0)
