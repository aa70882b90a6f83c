"""Equations that are given by their fluxes, and problems whose data depend on u."""
