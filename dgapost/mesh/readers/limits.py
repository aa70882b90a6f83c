"""The limits on a mesh file of any format, with the files that it names."""

MAX_BYTES = 2 << 30
MAX_CELLS = 20_000_000
