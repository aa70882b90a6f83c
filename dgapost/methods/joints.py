"""Names that lie in ``contact.matrices``."""

from dgapost.contact.matrices import _cell_blocks as cell_blocks

__all__ = ["cell_blocks"]
