"""All that dgapost uses of other libraries beyond their public names.

Any release of theirs may change these names, so each has a test, and none is used elsewhere.
meshio's stand apart from those of FEniCSx, because the readers must not load DOLFINx or MPI.
"""
