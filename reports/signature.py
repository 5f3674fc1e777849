"""A person's signature, as the store and a certificate's manifest both keep it."""

from datetime import datetime
from typing import Literal

from reports.record import Part

Role = Literal["operator", "approver", "witness"]


class Signature(Part):
    """One person's signature. It is carried into each edition that only adds another."""

    role: Role
    name: str
    capacity: str = ""  # in the signer's words, such as "Customer's inspector"
    signed: datetime
    vouched_by: str = ""  # who was signed in at the station, for a witness
    # With a key of the signer's own: its X.509 certificate, and its signature of `personal.statement`, in base 64.
    certificate: str = ""
    value: str = ""
