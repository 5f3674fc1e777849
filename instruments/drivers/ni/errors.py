"""NI-DAQmx's failures, put as what happened and what to do."""

from nidaqmx import errors

from instruments.errors import RigError
from instruments.phrases import say

INVALID_TASK = -200088
OVERFLOWS = (-200279, -200361, -201314, -200141)

_ADVICE = {
    OVERFLOWS: (
        say(
            "the buffer overflowed and samples were lost, so the capture was discarded. Close other "
            "programs, give the card a USB port of its own or lower the sample rate, then run again"
        )
    ),
    (-200284, -200278, -200474): (
        say("the samples did not arrive in time. Check the card's cable and run its self-test in NI MAX")
    ),
    (-50103, -200022, -200587, -89137, -200089): (
        say(
            "the card is reserved by another program. Close NI MAX test panels and whatever else uses it, "
            "or reset the card in NI MAX"
        )
    ),
    (-50405, -88705, -88708, -88709, -88710, -201003): (
        say("the card was unplugged, reset or lost power. Check its cable and supply, then run again")
    ),
    (-200220,): (
        say(
            "there is no such device. Check that it is plugged in and that the bench file uses its name "
            "in NI MAX"
        )
    ),
    (-200170, -89120, -200489): (
        say(
            "a channel, line or terminal does not exist or is named twice. Correct the wiring in the "
            "bench file"
        )
    ),
    (-200077, -200332): say(
        "the card cannot take a setting. Check the rates and ranges against its data sheet"
    ),
    (INVALID_TASK,): (
        say(
            "the task is gone from the server. Check that it was not restarted and that no other station "
            "uses it"
        )
    ),
}
_OTHERWISE = say("the driver reported an error. Run the card's self-test in NI MAX, then run again")


class DaqFailure(RigError):
    """A failed NI-DAQmx call. `code` is the driver's status, or None if the driver itself gave no answer."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code


class DaqSilent(DaqFailure):
    """A call missed its deadline."""


def no_answer(doing: str, server: str | None, seconds: float) -> DaqFailure:
    check = (
        say("the NI gRPC Device Server at {server}, the network", server=server)
        if server
        else say("the NI services")
    )
    return DaqSilent(
        say(
            "{doing}: no answer within {seconds:.3g} s. Check {check} and the card's cable.",
            doing=doing,
            seconds=seconds,
            check=check,
        )
    )


def translate(error: Exception, doing: str, server: str | None, seconds: float) -> DaqFailure:
    """The rig's error for one of nidaqmx's. `doing` names the instrument and the step."""
    if isinstance(error, errors.DaqError):
        advice = next((text for codes, text in _ADVICE.items() if error.error_code in codes), _OTHERWISE)
        return DaqFailure(
            say(
                "{doing}: {advice}. NI-DAQmx said: {split}",
                doing=doing,
                advice=advice,
                split=" ".join(str(error).split()),
            ),
            error.error_code,
        )
    if isinstance(error, errors.RpcError):
        if error.rpc_code.name == "DEADLINE_EXCEEDED":
            return no_answer(doing, server, seconds)
        return DaqFailure(
            say(
                "{doing}: cannot use the NI gRPC Device Server at {server} ({description}). Check that it "
                "is running and that the bench file has its host and port.",
                doing=doing,
                server=server,
                description=error.description,
            )
        )
    if isinstance(error, errors.DaqNotFoundError | errors.DaqNotSupportedError):
        return DaqFailure(
            say(
                "{doing}: the NI-DAQmx driver is not installed on this computer. Install it (python -m "
                "nidaqmx installdriver, on Windows or Linux), or name an NI gRPC Device Server in the "
                "bench file.",
                doing=doing,
            )
        )
    return DaqFailure(say("{doing}: {error} Update NI-DAQmx, then run again.", doing=doing, error=error))
