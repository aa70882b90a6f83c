"""Names that lie in ``contact.indicators``."""

from dgapost.contact.indicators import contact_squares

__all__ = ["contact_squares"]
