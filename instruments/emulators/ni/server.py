"""A stand-in for NI's gRPC Device Server, to which the unmodified nidaqmx talks."""

import logging
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from nidaqmx._stubs import nidaqmx_pb2

from instruments.emulators.ni.attributes import get_attribute, set_attribute
from instruments.emulators.ni.calls import Calls, Fields
from instruments.emulators.ni.cards import Cards, Stalled
from instruments.emulators.ni.tasks import ANALOG_CARDS, DriverError
from instruments.emulators.ni.unary_grpc import (
    UNIMPLEMENTED,
    UNKNOWN,
    Answer,
    CallFailed,
    Message,
    UnaryGrpcServer,
)
from instruments.emulators.world import Clock, Terminals
from instruments.errors import RigError

_SERVICE = nidaqmx_pb2.DESCRIPTOR.services_by_name["NiDAQmx"]
_GETTER = re.compile(r"Get(SystemInfo|Device|Task|Chan|Timing|Read|Write|Buffer)Attribute(?!Ex)(\w+)")
_SETTERS = ("SetChanAttributeString", "SetBufferAttributeUInt32")
_log = logging.getLogger(__name__)

_Call = Callable[[Any], Fields | None]


class DaqEmulator:
    """Serves Dev1, a 6366, and Dev2, a 6509, on loopback. `model` "USB-6363" multiplexes Dev1."""

    def __init__(self, clock: Clock, terminals: Terminals, port: int = 0, *, model: str = "USB-6366") -> None:
        self._clock = clock
        self._cards = Cards(clock, terminals, ANALOG_CARDS[model])
        self._calls = Calls(self._cards)
        self._methods: dict[
            str, tuple[_Call, Any, Any]
        ] = {}  # by path, with the request's and response's types
        self._server = UnaryGrpcServer(port, self._connected)

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self._server.port}"

    def start(self) -> None:
        try:
            self._server.start()
        except OSError as error:
            raise RigError(
                f"The DAQ emulator cannot listen on {self.address}. Choose another port."
            ) from error

    def inject(self, name: str, after: int = 0) -> None:
        """Arm one of `FAULTS`, to strike once when `after` more of the calls that it spoils have passed.

        Those are analog reads for the DAQ, counter reads for the encoder, and relays being energised.
        """
        with self._clock.lock:
            self._cards.faults.arm(name, after)

    def close(self) -> None:
        self._server.close()

    def _connected(self) -> Answer:
        with self._clock.lock:
            self._cards.plug_in()
        return self._answer

    def _method(self, path: str) -> tuple[_Call, Any, Any]:
        if path not in self._methods:
            method = _SERVICE.methods_by_name.get(path.removeprefix(f"/{_SERVICE.full_name}/"))
            call = method and (getattr(self._calls, method.name, None) or self._attribute_call(method.name))
            if not call:
                raise CallFailed(UNIMPLEMENTED, "Method not found!")
            request, response = method.input_type.name, method.output_type.name
            self._methods[path] = call, getattr(nidaqmx_pb2, request), getattr(nidaqmx_pb2, response)
        return self._methods[path]

    def _attribute_call(self, name: str) -> _Call | None:
        if name in _SETTERS:
            return partial(set_attribute, self._cards)
        if not (getter := _GETTER.fullmatch(name)):
            return None
        field = "value_raw" if getter[2] == "Int32" else "value"
        return lambda request: {field: get_attribute(self._cards, getter[1], request)}

    def _answer(self, path: str, request: bytes) -> Message | None:
        call, request_type, response_type = self._method(path)
        try:
            with self._clock.lock:
                fields = call(request_type.FromString(request))
            return _encode(response_type, fields or {})
        except Stalled:
            return None
        except DriverError as error:
            failure = error
        except Exception as error:
            _log.debug("The emulated bench failed", exc_info=True)
            failure = DriverError("PAL_SOFTWARE_FAULT", f"The emulated bench failed: {error!r:.1000}")
        raise CallFailed(UNKNOWN, str(failure), [("ni-error", str(failure.code))])


def _encode(response_type: Any, fields: Fields) -> Message:
    """An array is appended as it lies in memory, which is how protobuf holds bytes and packed doubles."""
    array = fields.get("read_array")
    if not isinstance(array, np.ndarray):
        return [response_type(**fields).SerializeToString()]
    del fields["read_array"]
    head = bytearray(response_type(**fields).SerializeToString())
    head.append(response_type.READ_ARRAY_FIELD_NUMBER << 3 | 2)
    length = array.nbytes
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return bytes(head), array.ravel().view(np.uint8).data
