"""Names that lie in ``contact.reconstruction``."""

from dgapost.contact.reconstruction import _is_stiff as is_stiff
from dgapost.contact.reconstruction import fit_jumps

__all__ = ["fit_jumps", "is_stiff"]
