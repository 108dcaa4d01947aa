"""Who is let in, and that slow clients cannot keep others out."""

import socket
from email.message import Message
from http import HTTPStatus

import pytest

from support import eventually
from surefix._gateway.web import BoundedServer, ListenAddress, PageHandler, Response, bounded_server
from surefix._gateway.web.access import Guard

TOKEN = "sixteen-letters!"


@pytest.mark.parametrize(
    ("authorizations", "query", "is_admitted"),
    [
        (["Basic cHJveHk6eA=="], f"token={TOKEN}", True),
        (["Bearer the-proxys-own"], f"token={TOKEN}", True),
        (["Basic cHJveHk6eA==", f"Bearer {TOKEN}"], "", True),
        ([f"bearer  {TOKEN}"], "token=stale", True),
        ([TOKEN], "", True),
        ([f"Basic {TOKEN}"], "", False),
        (["Bearer"], "token=", False),
        (["Bearer wröng"], "token=wrong", False),
    ],
)
def test_one_right_token_is_enough(authorizations, query, is_admitted):
    headers = Message()
    for authorization in authorizations:
        headers["Authorization"] = authorization
    assert (Guard(ListenAddress("127.0.0.1", 0), TOKEN).refusal(headers, query) is None) == is_admitted


class Patient(PageHandler):
    """Never gives up on silence, as a client that trickles would never let it."""

    timeout = None

    def do_GET(self):  # noqa: N802
        self.server.answered.append(self.path)
        self.send(Response.text(HTTPStatus.OK, "ok"))


@pytest.fixture
def server(stack):
    server = stack.enter_context(BoundedServer(ListenAddress("127.0.0.1", 0), Patient))
    server.answered = []
    server.start()
    stack.callback(server.shutdown)
    return server


def send(stack, server, request):
    connection = stack.enter_context(socket.create_connection(server.address, timeout=30))
    connection.sendall(request)
    return connection


def test_slow_clients_give_way_to_a_whole_request(server, stack, monkeypatch):
    monkeypatch.setattr(bounded_server, "_HEADER_SECONDS", 3600)
    monkeypatch.setattr(bounded_server, "_HANDOVER_SECONDS", 30)
    for _ in range(40):
        send(stack, server, b"GET /slow HTTP/1.0\r\nX: ")
    assert send(stack, server, b"GET /healthz HTTP/1.0\r\n\r\n").recv(12) == b"HTTP/1.0 200"
    assert server.answered == ["/healthz"]


def test_a_request_that_is_never_finished_is_dropped_unanswered(server, stack, monkeypatch):
    monkeypatch.setattr(bounded_server, "_HEADER_SECONDS", 0.1)
    assert send(stack, server, b"GET /slow HTTP/1.0\r\nX: ").recv(1) == b""
    eventually(lambda: not server._deadlines)
    assert server.answered == []
