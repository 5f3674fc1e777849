"""A stand-in for NI's gRPC Device Server, to which the unmodified nidaqmx talks."""

import logging
import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2

from instruments.emulators.ni.attributes import get_attribute, set_attribute
from instruments.emulators.ni.calls import Calls, Fields
from instruments.emulators.ni.cards import Cards, Stalled
from instruments.emulators.ni.tasks import ANALOG_CARDS, DriverError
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
        self._port = port
        self._peers: set[str] = set()
        self._server: Any = None
        self._workers = ThreadPoolExecutor(4, "daq emulator")

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self._port}"

    def start(self) -> None:
        calls = Calls(self._cards)
        handlers = {
            method.name: grpc.unary_unary_rpc_method_handler(
                partial(self._answer, call, getattr(nidaqmx_pb2, method.output_type.name)),
                getattr(nidaqmx_pb2, method.input_type.name).FromString,
            )
            for method in _SERVICE.methods
            if (call := getattr(calls, method.name, None) or self._attribute_call(method.name))
        }
        service = grpc.method_handlers_generic_handler(_SERVICE.full_name, handlers)
        server = grpc.server(self._workers, [service], options=[("grpc.so_reuseport", 0)])
        try:
            self._port = server.add_insecure_port(self.address)
        except RuntimeError as error:
            raise RigError(
                f"The DAQ emulator cannot listen on {self.address}. Choose another port."
            ) from error
        server.start()
        self._server = server

    def inject(self, name: str, after: int = 0) -> None:
        """Arm one of `FAULTS`, to strike once when `after` more of the calls that it spoils have passed.

        Those are analog reads for the DAQ, counter reads for the encoder, and relays being energised.
        """
        with self._clock.lock:
            self._cards.faults.arm(name, after)

    def close(self) -> None:
        if self._server is not None:
            self._server.stop(None).wait(5.0)
            self._server = None
        self._workers.shutdown(wait=False)

    def _attribute_call(self, name: str) -> _Call | None:
        if name in _SETTERS:
            return partial(set_attribute, self._cards)
        if not (getter := _GETTER.fullmatch(name)):
            return None
        field = "value_raw" if getter[2] == "Int32" else "value"
        return lambda request: {field: get_attribute(self._cards, getter[1], request)}

    def _answer(self, call: _Call, response_type: Any, request: Any, context: Any) -> bytes:
        try:
            with self._clock.lock:
                if (peer := context.peer()) not in self._peers:
                    self._peers.add(peer)
                    self._cards.plug_in()
                fields = call(request)
            return _encode(response_type, fields or {})
        except Stalled:
            given_up = threading.Event()
            if context.add_callback(given_up.set):
                given_up.wait()
            return b""
        except DriverError as error:
            failure = error
        except Exception as error:
            _log.debug("The emulated bench failed", exc_info=True)
            failure = DriverError("PAL_SOFTWARE_FAULT", f"The emulated bench failed: {error!r:.1000}")
        context.set_trailing_metadata([("ni-error", str(failure.code))])
        context.set_code(grpc.StatusCode.UNKNOWN)
        context.set_details(str(failure)[:2000])
        return b""


def _encode(response_type: Any, fields: Fields) -> bytes:
    """An array is appended as it lies in memory, which is how protobuf holds bytes and packed doubles."""
    array = fields.get("read_array")
    if not isinstance(array, np.ndarray):
        return bytes(response_type(**fields).SerializeToString())
    del fields["read_array"]
    head = bytearray(response_type(**fields).SerializeToString())
    head.append(response_type.READ_ARRAY_FIELD_NUMBER << 3 | 2)
    length = array.nbytes
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    head.append(length)
    return b"".join((head, np.ascontiguousarray(array).data))
