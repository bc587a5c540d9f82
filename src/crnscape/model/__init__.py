"""Reaction text, SBML and Antimony in; one-way jumps, their rates and the Hamiltonian out."""
