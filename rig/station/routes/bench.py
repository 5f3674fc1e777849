"""The bench page: health and calibration for everyone; manual control and training for engineers."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request
from fastapi.responses import Response
from pydantic import BaseModel, ConfigDict, Field

from procedures.acquisition.recorder import RANGES_V
from reports.phrases import say
from rig.simulation.emulation import RIG_FAULTS, known_defects
from rig.simulation.lab import IMPERFECTIONS
from rig.station.errors import Refused
from rig.station.manual import Manual
from rig.station.pages import Engineer, Here, page
from rig.station.routes import calibration

router = APIRouter(prefix="/bench")
router.include_router(calibration.router)


class Order(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, str_max_length=200)


class Named(Order):
    name: str


class MoveOrder(Order):
    position_mm: float | None = None
    gap_mm: float | None = None
    relative: bool = False


class Switch(Order):
    relay: int
    energised: bool


class Play(Order):
    frequency_hz: float = Field(ge=1)
    amplitude_v: float = Field(ge=0)


class Listen(Order):
    channel: int = Field(ge=0, le=7)
    range_v: float
    span_hz: float = Field(ge=25e3, le=1e6)


class Train(Order):
    defect: str = ""
    rig_fault: str = ""
    lab: str = ""
    pace: float | None = Field(None, ge=0.1, le=1000)


async def _controlled(station: Here, me: Engineer) -> Manual:
    manual = station.manual
    if manual is None or manual.ended.is_set():
        raise Refused(say("Take control of the bench first."), 409)
    if manual.engineer != me.name:
        raise Refused(say("{engineer} has control of the bench.", engineer=manual.engineer), 409)
    return manual


Controlled = Annotated[Manual, Depends(_controlled)]


@router.get("")
def bench(request: Request, station: Here) -> Response:
    station.look()
    own = station.bench.file is None
    return page(
        request,
        "bench",
        plans=station.plans.offers(),
        default=station.feed.get("job")["plan"],
        training=station.bench.training if own else None,
        defects=list(known_defects().values()) if own else [],
        rig_faults=RIG_FAULTS,
        imperfections=IMPERFECTIONS.values(),
        ranges_v=RANGES_V,
    )


@router.post("/training")
def train(station: Here, _: Engineer, order: Train) -> None:
    station.bench.train(order.defect, order.rig_fault, order.pace, order.lab)


@router.post("/take")
def take(station: Here, me: Engineer, plan: Named) -> None:
    station.manual = Manual(
        me.name, station.plans.load(plan.name), station.bench, station.feed, station.today()
    )


@router.post("/release")
async def release(station: Here) -> None:
    """Anyone who is signed in may stop the bench."""
    if station.manual is not None:
        station.manual.stop()


@router.post("/present")
async def present(manual: Controlled) -> None:
    manual.present()


@router.post("/home")
async def home(manual: Controlled) -> None:
    manual.home()


@router.post("/move")
async def move(manual: Controlled, order: MoveOrder) -> None:
    manual.move(order.position_mm, order.gap_mm, relative=order.relative)


@router.post("/switch")
async def switch(manual: Controlled, order: Switch) -> None:
    manual.switch(order.relay, order.energised)


@router.post("/play")
async def play(manual: Controlled, order: Play) -> None:
    if order.amplitude_v:
        manual.play(order.frequency_hz, order.amplitude_v)
    else:
        manual.off()


@router.post("/listen")
async def listen(manual: Controlled, order: Listen) -> None:
    if order.range_v not in RANGES_V:
        raise Refused(
            say("The range must be one of {ranges} V.", ranges=", ".join(f"{each:g}" for each in RANGES_V))
        )
    manual.listen(order.channel, order.range_v, order.span_hz)


@router.post("/mount")
async def mount(manual: Controlled, procedure: Named) -> None:
    manual.mount(procedure.name)


@router.post("/self-test")
async def prove(manual: Controlled) -> None:
    manual.prove()
