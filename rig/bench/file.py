"""The bench file: where each instrument is, which one it must be, and how good it is."""

import socket
from datetime import date
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fixtures.files.datafile import Spec, check_format, parse, read_toml
from procedures.metrology.accuracy import BenchAccuracy

Text = Annotated[str, Field(max_length=500)]
Required = Annotated[str, Field(min_length=1, max_length=200)]
Timeout = Annotated[float, Field(ge=0.05, le=60)]
HostPort = Annotated[str, Field(pattern=r"^([\w.-]+|\[[0-9A-Fa-f:]+\]):[0-9]{1,5}$")]
Lines = dict[
    Annotated[int, Field(ge=0, le=23)], Annotated[str, Field(pattern=r"(?i)^/?[^/,:\s]+/port\d+/line\d+$")]
]


class SiteTable(Spec):
    station: Required = Field(default_factory=socket.gethostname)
    laboratory: Text = ""
    address: Text = ""
    location: Text = ""


class VisaTable(Spec):
    address: Required
    calibration_due: date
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


class GeneratorTable(VisaTable):
    serial: Required
    command_delay_s: float = Field(0.0, ge=0, le=0.5)


class CarriageTable(VisaTable):
    """`calibration_due` is for the encoder's scale and the home switches."""

    home_position_mm: float = Field(1900.0, ge=-20_000, le=20_000)
    home_gap_mm: float = Field(60.0, gt=0, le=1000)
    gap_min_mm: float = Field(5.0, gt=0, le=1000)


class DaqTable(Spec):
    device: Required = "Dev1"
    server: HostPort | None = None  # NI's gRPC server; without it, the card is in this computer
    serial: Required
    calibration_due: date
    encoder_step_um: float = Field(1.0, gt=0, le=1000)
    encoder_a: Required = "PFI0"
    encoder_b: Required = "PFI1"
    timeout_s: Timeout = 5.0


class SwitchboardTable(Spec):
    """Without `coils`, every line is on `device` in the standard wiring."""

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


class EmulatorTable(Spec):
    changer: HostPort  # takes the fixtures that a run asks for


class BenchFile(Spec):
    format: Literal[1]
    site: SiteTable = Field(default_factory=SiteTable)
    generator: GeneratorTable
    daq: DaqTable
    switchboard: SwitchboardTable = Field(default_factory=SwitchboardTable)
    carriage: CarriageTable
    tolerances: BenchAccuracy = Field(default_factory=BenchAccuracy)
    emulator: EmulatorTable | None = None


def load_bench(path: Path) -> BenchFile:
    data = read_toml(path)
    check_format(data, path)
    return parse(BenchFile, data, path)
