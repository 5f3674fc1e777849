"""looprig's conformance suite on the driver: `pytest test_scope.py`."""

import threading

import looprig as lr
import pytest
from beacon_test.scope import LanScopeDriver
from beacon_test.stand_in import Server


class TestLanScope(lr.DriverConformance):
    known_sine = lr.Sine(7e3, 3.0)

    @pytest.fixture(autouse=True)
    def _stand_in(self):
        with Server(0, self.known_sine) as server:
            threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
            host, port = server.server_address
            self.driver = LanScopeDriver(host=host, port=port, serial="LS-0001", calibration_due=None)
            yield
            server.shutdown()
