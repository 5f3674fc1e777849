"""The drivers that come with looprig. Each imports its instrument's libraries only when it is opened."""

from abc import abstractmethod
from contextlib import suppress
from datetime import date
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from instruments.roles import DAQ_ROLES, Identity, MeterAccuracy
from rig.bench.driver import Driver, OpenContext, Opened, Required

Timeout = Annotated[float, Field(ge=0.05, le=60)]
HostPort = Annotated[str, Field(pattern=r"^([\w.-]+|\[[0-9A-Fa-f:]+\]):[0-9]{1,5}$")]
Lines = dict[
    Annotated[int, Field(ge=0, le=23)], Annotated[str, Field(pattern=r"(?i)^/?[^/,:\s]+/port\d+/line\d+$")]
]


class Absent(Driver):
    """`driver = "none"`: the bench does not have this instrument."""

    serial: None = None
    calibration_due: None = None

    def open(self) -> None:
        raise NotImplementedError("it fills no role, so it is never opened")


class _BuiltIn(Driver):
    """A driver that needs the run's abort flag, or has its own way of closing."""

    @abstractmethod
    def connect(self, context: OpenContext) -> Opened: ...

    def open(self) -> Any:
        return self.connect(OpenContext(None, lambda _: None)).instrument


class _Visa(_BuiltIn):
    address: Required
    visa_library: Required = "@py"
    timeout_s: Timeout = 2.0

    @model_validator(mode="after")
    def _is_a_resource_name(self) -> Self:
        if "::" not in self.address and self.visa_library == "@py":
            raise ValueError(
                f"address: {self.address!r} is not a VISA resource name. Write it like "
                "TCPIP0::HOST::5025::SOCKET, ASRL3::INSTR (for COM3) or ASRL/dev/ttyUSB0::INSTR"
            )
        return self

    def preload(self) -> object:
        import pyvisa

        with suppress(OSError, ValueError):  # opening the instrument explains the failure
            return pyvisa.ResourceManager(self.visa_library)
        return None


class ScpiGeneratorDriver(_Visa):
    """A Keysight, Rigol or Siglent generator, told apart by its answer to `*IDN?`."""

    roles: ClassVar = ("generator",)
    command_delay_s: float = Field(0.0, ge=0, le=0.5)

    def connect(self, context: OpenContext) -> Opened:
        from instruments.drivers.generators.detect import open_generator

        generator = open_generator(
            self.address,
            timeout_s=self.timeout_s,
            command_delay_s=self.command_delay_s,
            visa_library=self.visa_library,
        )
        return Opened(generator, (generator.close,))


class GrblDriver(_Visa):
    """`calibration_due` is for the encoder's scale and the home switches."""

    roles: ClassVar = ("carriage",)
    serial: Required | None = None
    home_position_mm: float = Field(1900.0, ge=-20_000, le=20_000)
    home_gap_mm: float = Field(60.0, gt=0, le=1000)
    gap_min_mm: float = Field(5.0, gt=0, le=1000)
    home_offset_mm: float | None = Field(None, gt=0, le=1000)  # only if Y moves the antennas sideways

    def connect(self, context: OpenContext) -> Opened:
        from instruments.drivers.grbl.carriage import open_carriage
        from instruments.drivers.grbl.geometry import CarriageGeometry

        side_m = None if self.home_offset_mm is None else self.home_offset_mm / 1e3
        carriage = open_carriage(
            self.address,
            CarriageGeometry(
                self.home_position_mm / 1e3, self.home_gap_mm / 1e3, self.gap_min_mm / 1e3, side_m
            ),
            timeout_s=self.timeout_s,
            cancel=context.cancel,
            visa_library=self.visa_library,
        )
        return Opened(carriage, (carriage.stop, carriage.close))


class _Ni(_BuiltIn):
    device: Required
    server: HostPort | None = None  # NI's gRPC server; without it, the card is in this computer
    timeout_s: Timeout = 5.0

    @property
    def resource(self) -> str:
        return f"{self.server or 'local'}/{self.device}"

    @property
    def closing_s(self) -> float:
        return self.timeout_s + 3

    def preload(self) -> object:
        from instruments.drivers.ni import daq, switchboard

        return daq, switchboard

    @abstractmethod
    def _open_card(self, link: Any) -> Any: ...

    def connect(self, context: OpenContext) -> Opened:
        from instruments.drivers.ni.link import DaqLink

        link = DaqLink(self.server, self.timeout_s, context.on_timeout)
        try:
            card = self._open_card(link)
        except BaseException:
            link.close()
            raise
        return Opened(card, (card.close, link.close))


class NiDaqDriver(_Ni):
    roles: ClassVar = DAQ_ROLES
    energises: ClassVar = False
    device: Required = "Dev1"
    encoder_step_um: float = Field(1.0, gt=0, le=1000)
    encoder_a: Required = "PFI0"
    encoder_b: Required = "PFI1"

    def _open_card(self, link: Any) -> Any:
        from instruments.drivers.ni.daq import open_daq

        step_m = self.encoder_step_um / 1e6
        return open_daq(
            link, self.device, encoder_step_m=step_m, encoder_a=self.encoder_a, encoder_b=self.encoder_b
        )


class NiSwitchboardDriver(_Ni):
    """Without `coils`, every line is on `device` in the standard wiring."""

    roles: ClassVar = ("switchboard",)
    serial: Required | None = None
    calibration_due: date | None = None
    device: Required = "Dev2"
    coils: Lines | None = None
    contacts: Lines = Field(default_factory=dict)
    inputs: Lines = Field(default_factory=dict)

    @model_validator(mode="after")
    def _every_relay_reads_back(self) -> Self:
        if odd := set(self.coils or {}) ^ set(self.contacts):
            raise ValueError(f"relay {min(odd)} needs a line in both `coils` and `contacts`")
        if self.coils is None and self.inputs:
            raise ValueError("`inputs` needs `coils` and `contacts` too: list all the lines or none")
        return self

    def _open_card(self, link: Any) -> Any:
        from instruments.drivers.ni import wiring
        from instruments.drivers.ni.switchboard import open_switchboard

        if self.coils is not None:
            return open_switchboard(link, self.coils, self.contacts, self.inputs)
        standard = wiring.default_coils, wiring.default_contacts, wiring.default_inputs
        return open_switchboard(link, *(lines(self.device) for lines in standard))


class _Meter(Driver):
    """A reading is good to ±(`accuracy_percent` of itself + `accuracy_ohm` or `accuracy_uh`)."""

    roles: ClassVar = ("meter",)
    energises: ClassVar = False
    accuracy_percent: float = Field(gt=0, le=50)
    accuracy_ohm: float | None = Field(None, ge=0, le=1e9)
    accuracy_uh: float | None = Field(None, ge=0, le=1e6)

    @property
    def accuracy(self) -> MeterAccuracy:
        henries = None if self.accuracy_uh is None else self.accuracy_uh / 1e6
        return MeterAccuracy(self.accuracy_percent / 100, self.accuracy_ohm, henries)


class E4980Driver(_Meter, _Visa):
    timeout_s: Timeout = 5.0

    def connect(self, context: OpenContext) -> Opened:
        from instruments.drivers.meters.e4980 import open_meter

        meter = open_meter(self.address, self.accuracy, self.timeout_s, self.visa_library)
        return Opened(meter, (meter.close,))


class TypedMeterDriver(_Meter):
    """A meter that the operator reads. It cannot be asked who it is, so its table says."""

    maker: Required
    model: Required

    def open(self) -> Any:
        from instruments.drivers.meters.typed import TYPED, TypedMeter

        return TypedMeter(Identity(self.maker, self.model, str(self.serial), TYPED, False), self.accuracy)


BUILT_IN: dict[str, type[Driver]] = {
    "scpi-generator": ScpiGeneratorDriver,
    "grbl": GrblDriver,
    "ni-switchboard": NiSwitchboardDriver,
    "ni-daq": NiDaqDriver,
    "keysight-e4980": E4980Driver,
    "typed": TypedMeterDriver,
    "none": Absent,
}
# For a table that names no driver. Instruments are opened and listed in this order, before any others.
DEFAULTS = {
    "generator": "scpi-generator",
    "carriage": "grbl",
    "switchboard": "ni-switchboard",
    "daq": "ni-daq",
    "digitizer": "ni-daq",
    "meter": "keysight-e4980",
}
