"""Other methods for the same problems, on the same compiled Hamiltonian."""
