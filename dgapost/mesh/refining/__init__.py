"""Refinement and coarsening."""
