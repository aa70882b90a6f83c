"""Schemes, which turn a problem on a mesh into a linear system, and its solvers."""

from dgapost import runtime

runtime.start()
