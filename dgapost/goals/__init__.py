"""The numbers that a user asks for, each with an interval.

``functionals`` and ``points`` state a goal as the data of an adjoint problem, ``adjoint`` solves
that and bounds the goal, ``extremes`` finds where to look, and ``procedure`` runs them all.
"""
