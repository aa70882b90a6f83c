"""The first mesh of a run: from a file, a built-in shape or DOLFINx, checked and distributed."""
