"""The instruments' roles, in words."""

from reports.phrases import say

_ROLES = {
    "generator": say("generator"),
    "digitizer": say("digitizer"),
    "encoder": say("encoder"),
    "digital_inputs": say("digital inputs"),
    "switchboard": say("switchboard"),
    "carriage": say("carriage"),
    "meter": say("meter"),
}


def role_name(role: str) -> str:
    """A user's own role goes by its name."""
    return _ROLES.get(role, role)
