"""Names that lie in ``contact.bounds``."""

from dgapost.contact.bounds import JumpPart, energies, jump_part, leftover, lifting_energy

__all__ = ["JumpPart", "energies", "jump_part", "leftover", "lifting_energy"]
