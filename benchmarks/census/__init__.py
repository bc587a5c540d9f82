"""What becomes of each SBML file in a folder: `python -m benchmarks census FOLDER`."""
