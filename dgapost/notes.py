"""The openings by which notes on a mesh are known. Saved results keep only their words."""

CURVED = "The mesh has curved cells."
"""Checkpoints of every release mark a straightened mesh by a note that starts so."""

WARPED = "The mesh has warped faces."
"""Splitting its cells moved the boundary or an interface."""

CAUTION = "Check the mesh:"
"""The mesh may not be the one that was meant, so the note stands beside the answer."""
