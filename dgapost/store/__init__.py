"""The files of a run, as far as they can be handled without MPI or DOLFINx."""
