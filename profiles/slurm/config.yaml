# crnscape run MODEL --out DIR -- --profile slurm, or in a checkout: snakemake --profile profiles/slurm
# Add your site's --slurm-account or partition on the command line, or in a copy of this folder.
executor: slurm
jobs: 200
retries: 2
latency-wait: 60  # seconds for a file to appear on a shared file system

# Time is in minutes. `attempt` counts from 1, so each retry has more of both.
# Reading the model, planning and publishing are local rules, and need no allocation.
default-resources:
  runtime: 30 * attempt
  mem_mb: 2000 * attempt
set-resources:
  fixed_points:
    runtime: 30 * attempt**2
    mem_mb: 1500 * attempt
  escape:
    runtime: 20 * attempt**2
    mem_mb: 1000 * attempt
  tables:
    runtime: 30 * attempt**2
    mem_mb: 2000 * attempt
  landscape:
    runtime: 20 * attempt**2
    mem_mb: 1000 * attempt
  simulate:
    runtime: 60 * attempt**2
    mem_mb: 1000 * attempt
  bifurcations:
    runtime: 60 * attempt**2
    mem_mb: 2000 * attempt
