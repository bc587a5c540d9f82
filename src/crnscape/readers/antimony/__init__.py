"""Antimony, which is read by way of SBML."""
