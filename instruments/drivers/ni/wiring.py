"""How the reference bench wires relays and static inputs to an NI 6509-class card."""

_RELAYS = 24
_INPUTS = 16


def default_coils(device: str) -> dict[int, str]:
    """Relay number to the output that drives its coil: ports 0 to 2."""
    return _lines(device, 0, _RELAYS)


def default_contacts(device: str) -> dict[int, str]:
    """Relay number to the input that reads its spare contact: ports 3 to 5."""
    return _lines(device, 3, _RELAYS)


def default_inputs(device: str) -> dict[int, str]:
    """Input number to its line: ports 6 and 7."""
    return _lines(device, 6, _INPUTS)


def _lines(device: str, first_port: int, count: int) -> dict[int, str]:
    return {n: f"{device}/port{first_port + n // 8}/line{n % 8}" for n in range(count)}
