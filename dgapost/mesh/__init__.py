"""Domains: meshes with named regions and boundaries, their input and their refinement."""

from dgapost import runtime

runtime.start()
