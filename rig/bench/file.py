"""The bench file: which instruments there are, where each one is, and how accurate they are."""

import inspect
import socket
import traceback
from collections.abc import Collection, Mapping
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, PrivateAttr

from fixtures.files.datafile import InputError, Spec, check_format, parse, read_toml, suggest
from fixtures.physics.plate import Plate
from instruments.errors import Cancelled, RigError
from instruments.roles import DAQ_ROLES, ROLES
from procedures.calibration.table import CalibrationTable
from procedures.framework.catalog import load_entry_point
from procedures.framework.user_code import Code, UserFiles, installed_code
from procedures.metrology.accuracy import BenchAccuracy
from reports.certificate import logo
from reports.errors import NotUsable
from reports.phrases import say
from reports.record import added_field
from reports.roles import role_name
from rig.bench.builtin import BUILT_IN, DEFAULTS, Absent, HostPort, NiDaqDriver, NiSwitchboardDriver
from rig.bench.driver import Driver, Required

Text = Annotated[str, Field(max_length=500)]
_GROUP = "looprig.drivers"
_DAQ_TABLES = ("daq", "digitizer")  # two names for one table


class SiteTable(Spec):
    station: Required = Field(default_factory=socket.gethostname)
    laboratory: Text = ""
    address: Text = ""
    location: Text = ""
    logo: Text = added_field("")  # a PNG or JPEG file


class EmulatorTable(Spec):
    changer: HostPort  # does what an operator's hands do on a real bench
    paced: bool = True  # False if its time passes as fast as it can be computed


class _Settings(Spec):
    """The tables that are not instruments."""

    format: Literal[1]
    site: SiteTable = Field(default_factory=SiteTable)
    tolerances: BenchAccuracy = Field(default_factory=BenchAccuracy)
    emulator: EmulatorTable | None = None
    plate: Plate | None = added_field(None)  # the bed under the track
    calibration: CalibrationTable = added_field(CalibrationTable())


class BenchFile(_Settings):
    """Each further attribute is an instrument's table, as a `Driver`. Make one with `bench_from`."""

    model_config = ConfigDict(extra="allow")
    _code: dict[str, Code] = PrivateAttr(default_factory=dict)  # of the drivers that are not ours, by table
    _logo: str = PrivateAttr("")
    _standard: Path | None = PrivateAttr(None)

    @property
    def standard(self) -> Path | None:
        """The file that `calibration.standard` names."""
        return self._standard

    @property
    def logo(self) -> str:
        """The picture that `site.logo` names, as a record keeps it."""
        return self._logo

    @property
    def drivers(self) -> dict[str, Driver]:
        """By table. An NI DAQ implies an NI switchboard, which shares its server and timeout by default."""
        tables: dict[str, Driver] = dict(self.model_extra or {})
        if isinstance(daq := tables.get("daq"), NiDaqDriver):
            board = tables.get("switchboard") or NiSwitchboardDriver()
            if isinstance(board, NiSwitchboardDriver):
                shared = {key: getattr(daq, key) for key in {"server", "timeout_s"} - board.model_fields_set}
                tables["switchboard"] = board.model_copy(update=shared)
        order = dict.fromkeys([*DEFAULTS, *tables])
        return {name: tables[name] for name in order if name in tables and tables[name].roles}

    @property
    def roles(self) -> dict[str, str]:
        """The table that fills each role."""
        return {role: name for name, driver in self.drivers.items() for role in _filled(name, driver)}

    @property
    def code(self) -> dict[str, str]:
        """The SHA-256 of each file or package, other than looprig, that holds one of the drivers."""
        return {code.source: code.sha256 for name, code in self._code.items() if name in self.drivers}

    def blamed(self, error: BaseException) -> BaseException:
        """An unexpected error from inside a user's driver as a RigError that names its line; any other as it is."""
        if not isinstance(error, RigError | Cancelled):
            files = {frame.filename for frame in traceback.extract_tb(error.__traceback__)}
            for code in self._code.values():
                if files & code.files:
                    return RigError(
                        say(
                            "A driver failed at {locate}. Check its instrument, or mend it.",
                            locate=code.locate(error),
                        )
                    )
        return error

    @property
    def encoder_step_um(self) -> float:
        """The encoder's resolution, if its driver has that setting."""
        return float(getattr(self.drivers[self.roles["encoder"]], "encoder_step_um", 1.0))

    def with_tables(self, names: Collection[str]) -> Self:
        """The same bench without its other instruments."""
        kept = {name: driver for name, driver in self.drivers.items() if name in names}
        if "daq" in kept:
            kept.setdefault("switchboard", Absent(driver="none"))
        copy = self.model_copy()
        copy.__pydantic_extra__ = {}
        return copy.model_copy(update=kept)

    def for_roles(self, roles: Collection[str]) -> Self:
        return self.with_tables({table for role, table in self.roles.items() if role in roles})

    def advice_for(self, role: str) -> str:
        """What to do about a role that this bench does not fill."""
        if role in DAQ_ROLES and (table := self.roles.get("digitizer")):
            return (
                f"It must share the digitizer's clock, so give [{table}] a driver that fills that role too."
            )
        if role in ROLES:
            return f"Add a [{'daq' if role in DAQ_ROLES else role}] table to the bench file."
        return (
            f"If that is a role of your own, add a [{role}] table with its `driver` to the bench file. "
            f"If not: {suggest(role, {*ROLES, *self.roles})}"
        )


def label(table: str) -> str:
    """An instrument's name in messages and on the certificate."""
    return "DAQ" if table == "daq" else role_name(table) if "_" not in table else table


def _filled(table: str, driver: Driver | type[Driver]) -> list[str]:
    if table in _DAQ_TABLES:
        return [role for role in DAQ_ROLES if role in driver.roles and "digitizer" in driver.roles]
    return [table] if table in driver.roles else []


def load_bench(path: Path) -> BenchFile:
    data = read_toml(path)
    check_format(data, path)
    config = bench_from(data, path, path.parent)
    if config.calibration.standard:
        config._standard = path.parent / config.calibration.standard.replace("\\", "/")
    if config.site.logo:
        try:
            config._logo = logo.read(path.parent / config.site.logo.replace("\\", "/"))
        except NotUsable as error:
            raise InputError(f"{path}: site.logo: {error}") from None
    return config


def bench_from(data: Mapping[str, Any], source: object, folder: Path = Path()) -> BenchFile:
    """Check a bench file's contents, reporting every problem at once. Drivers' files are found from `folder`."""
    problems: list[str] = []
    tables: dict[str, Any] = {}
    codes: dict[str, Code] = {}
    files = UserFiles()
    try:
        fixed = {key: value for key, value in data.items() if key in _Settings.model_fields}
        settings = parse(_Settings, fixed, source)
        tables = {key: getattr(settings, key) for key in fixed}
    except InputError as error:
        problems.append(str(error))
    for name in [key for key in data if key not in _Settings.model_fields][:100]:
        try:
            tables[name], code = _driver(name, data[name], source, folder, files)
        except InputError as error:
            problems.append(str(error))
        else:
            codes |= {name: code} if code else {}
    if all(name in tables and tables[name].roles for name in _DAQ_TABLES):
        problems.append(f"{source}: [daq] and [digitizer] fill the same role. Keep one.")
    if problems:
        raise InputError("\n".join(problems[:20]))
    config = BenchFile(**tables)
    config._code = codes
    return config


def _driver(
    name: str, table: object, source: object, folder: Path, files: UserFiles
) -> tuple[Driver, Code | None]:
    field = f"{source}: {name[:200]}"
    if name in DAQ_ROLES and name not in _DAQ_TABLES:
        raise InputError(
            f"{field}: this role shares the digitizer's clock, so [daq] fills it. Remove the table."
        )
    if name not in DEFAULTS and not (isinstance(table, dict) and "driver" in table):
        known = suggest(name, [*DEFAULTS, *_Settings.model_fields])
        raise InputError(f"{field}: unknown key. {known} A role of your own needs a `driver`.")
    if not isinstance(table, dict):
        raise InputError(f"{field}: should be a table. Write [{name}] above its keys.")
    wanted, file = table.get("driver") or DEFAULTS.get(name), table.get("file")
    if not isinstance(wanted, str) or not isinstance(file, str | None):
        raise InputError(f"{field}: `driver` and `file` should be text. Write them in quotes.")
    if file is not None:
        table = {**table, "file": (file := str((folder / file).absolute()))}  # the guard may run elsewhere
    kind, code = _find(wanted, file, field, files)
    if kind is not Absent and not _filled(name, kind):
        raise InputError(
            f"{field}.driver: `{wanted}` fills the roles {list(kind.roles)}, and [{name}] is not one of them. "
            "Rename the table, or name another driver."
        )
    try:
        return parse(kind, table, source, name), code
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{field}: {code.locate(error) if code else error}. Mend the driver.") from None


def _find(name: str, file: str | None, field: str, files: UserFiles) -> tuple[type[Driver], Code | None]:
    code: Code | None
    if file is not None:
        module, code = files.load(file, f"{field}.file", beside="bench file")
        kind, others = getattr(module, name, None), [key for key, v in vars(module).items() if _is_driver(v)]
    elif name in BUILT_IN:
        return BUILT_IN[name], None
    else:
        points = {point.name: point for point in entry_points(group=_GROUP)}
        if name not in points:
            raise InputError(
                f"{field}.driver: `{name[:200]}` is neither built in nor installed. "
                f"{suggest(name, [*BUILT_IN, *points])} For a driver in a Python file, give its `file`."
            )
        kind, others = load_entry_point(points[name]), []
        code = installed_code(points[name].module)
    if not _is_driver(kind):
        raise InputError(
            f"{field}.driver: `{name}` is not a subclass of looprig.Driver with an `open` method and a tuple of "
            f"`roles`. {suggest(name, others) if others else 'Mend it.'}"
        )
    return kind, code  # type: ignore[return-value]


def _is_driver(value: object) -> bool:
    return (
        isinstance(value, type)
        and issubclass(value, Driver)
        and not inspect.isabstract(value)
        and isinstance(value.roles, tuple | list)
    )
