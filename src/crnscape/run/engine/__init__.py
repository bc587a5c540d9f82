"""What the Snakefile and the command ask of Python, and all contact with Snakemake."""
