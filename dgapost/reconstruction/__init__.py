"""Conforming potentials and equilibrated fluxes, built from a discrete solution."""

from dgapost import runtime

runtime.start()
