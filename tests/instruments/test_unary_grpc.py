"""The DAQ emulator's transport, against grpcio's client."""

import socket
from contextlib import closing

import grpc
import pytest

from instruments.emulators.ni.unary_grpc import UNKNOWN, CallFailed, UnaryGrpcServer


def answer(path, request):
    if path == "/test/Fail":
        raise CallFailed(UNKNOWN, request.decode(), [("ni-error", "-5")])
    return None if path == "/test/Stall" else [request, b"", request]


@pytest.fixture
def server():
    with closing(UnaryGrpcServer(0, lambda: answer)) as server:
        server.start()
        yield server


def connect(server, *options):
    always = ("grpc.enable_http_proxy", 0), ("grpc.max_receive_message_length", -1)
    return grpc.insecure_channel(f"127.0.0.1:{server.port}", [*always, *options])


@pytest.mark.parametrize("options", [(), (("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1024))])
def test_messages_larger_than_every_window_pass_both_ways_at_once(server, options):
    with connect(server, *options) as channel:
        requests = [bytes([n]) * size for n, size in enumerate((0, 1, 16384, 70_000, 3_000_000))]
        calls = [channel.unary_unary("/test/Twice").future(each, timeout=20) for each in requests]
        assert [call.result() for call in calls] == [each * 2 for each in requests]


def test_a_failure_keeps_its_text_and_metadata(server):
    with connect(server) as channel, pytest.raises(grpc.RpcError) as failed:
        channel.unary_unary("/test/Fail")("5 % of 1 µV\nis lost".encode(), timeout=20)
    assert (failed.value.code(), failed.value.details()) == (grpc.StatusCode.UNKNOWN, "5 % of 1 µV\nis lost")
    assert ("ni-error", "-5") in failed.value.trailing_metadata()


def test_a_stalled_call_and_a_stranger_hold_up_nothing(server):
    with socket.create_connection(("127.0.0.1", server.port), 20) as browser, connect(server) as channel:
        browser.sendall(b"GET / HTTP/1.1\r\n\r\n")
        while browser.recv(100):
            pass
        with pytest.raises(grpc.RpcError, match="DEADLINE_EXCEEDED"):
            channel.unary_unary("/test/Stall")(b"", timeout=0.05)
        long_headers = [("note", "x" * 40_000)]
        assert channel.unary_unary("/test/Twice")(b"a", timeout=20, metadata=long_headers) == b"aa"
