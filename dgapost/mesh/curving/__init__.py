"""Curved cells: the map that fits a level to its curves, and that of a high-order mesh."""
