"""SBML, and Antimony by way of it."""
