"""Readers of mesh files. Each gives a ``MeshFile``, and checks only its own syntax."""
