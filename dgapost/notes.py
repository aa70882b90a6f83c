"""The openings by which notes on a mesh are known. Saved results keep only their words."""

CURVED = "The mesh has curved cells."
"""Checkpoints of every release mark a straightened mesh by a note that starts so."""

WARPED = "The mesh has warped faces."
"""Splitting its cells moved the boundary or an interface."""

CAUTION = "Check the mesh:"
"""The mesh may not be the one that was meant, so the note stands beside the answer."""

UNJOINED = 'To join two sides, write left.periodic = "right" under [boundary], with their names.'
"""Ends the note on a file that pairs sides. The note goes once some are joined."""

SPLIT_CELLS = "were split into"
"""Stands in the note on cells that are not simplices."""
