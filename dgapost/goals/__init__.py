"""The numbers that a user asks for, each with an interval.

``placed`` finds a goal of any kind on the mesh. For a linear problem, ``writer`` and ``points``
state it as the data of an adjoint problem, ``adjoint`` solves that and bounds the goal,
``extremes`` finds where to look, and ``procedure`` runs them all.
"""
