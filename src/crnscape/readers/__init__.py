"""From a file to a model: reaction text, SBML and Antimony."""
