"""One-way jumps with their rates, and the Hamiltonian that they define."""
