"""What follows from all the escapes: potentials, rates, sensitivities and the tables."""
