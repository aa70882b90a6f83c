"""Names that lie in ``contact.conductance``."""

from dgapost.contact.conductance import ContactRule as OnJoints
from dgapost.contact.conductance import (
    conductances,
    require_conductances,
    require_meaning,
    require_no_crossing,
)

__all__ = [
    "OnJoints",
    "conductances",
    "require_conductances",
    "require_meaning",
    "require_no_crossing",
]
