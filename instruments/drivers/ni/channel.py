"""The gRPC channel that nidaqmx is given to reach NI's server."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import grpc

_OPTIONS = (
    ("grpc.max_receive_message_length", -1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # Otherwise a new link would inherit an old link's connection, or its wait before reconnecting.
    ("grpc.use_local_subchannel_pool", 1),
)
# nidaqmx asks for the driver's version before each new task, and for a task's channels, their type and
# their sample size before each raw read. Remembering them turns four round trips into one.
_VERSION = (0x1272, 0x1923, 0x2F22)
_LAYOUT = (0x1823, 0x187F, 0x22DA)
_KEEPS_LAYOUT = ("Get", "Read", "Write", "Start", "Stop")


class DeadlineChannel:
    """Adds the deadline that nidaqmx leaves out. Set `deadline.seconds` in the calling thread."""

    def __init__(self, server: str) -> None:
        self.deadline = threading.local()
        self._channel = grpc.insecure_channel(f"dns:///{server}", _OPTIONS)
        self._bound: dict[str, Any] = {}
        self._version: dict[bytes, Any] = {}
        self._layout: dict[bytes, Any] = {}

    def unary_unary(self, method: str, **codecs: Any) -> Callable[..., Any]:
        """Every nidaqmx task asks for some 400 methods, so each is bound only when it is first called."""
        return partial(self._call, method, codecs)

    def unary_stream(self, method: str, **codecs: Any) -> Any:
        return self._channel.unary_stream(method, **codecs)

    def close(self) -> None:
        self._channel.close()

    def _send(self, call: Callable[..., Any], request: Any, metadata: Any) -> Any:
        """nidaqmx ignores some failures and calls on, so a missed deadline leaves no time for the next call."""
        try:
            return call(request, metadata=metadata, timeout=self.deadline.seconds)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.DEADLINE_EXCEEDED:
                self.deadline.seconds = 0.0
            raise

    def _call(self, method: str, codecs: dict[str, Any], request: Any, metadata: Any = None) -> Any:
        if method not in self._bound:
            self._bound[method] = self._channel.unary_unary(method, **codecs)
        send = partial(self._send, self._bound[method], request, metadata)
        name = method.rpartition("/")[2]
        if not name.startswith(_KEEPS_LAYOUT):
            self._layout.clear()
        attribute = getattr(request, "attribute_raw", None) if name.startswith("Get") else None
        if attribute not in _VERSION + _LAYOUT:
            return send()
        answers = self._version if attribute in _VERSION else self._layout
        question = request.SerializeToString()
        answer = answers[question] if question in answers else send()
        answers[question] = answer
        return answer
