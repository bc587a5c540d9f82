# crnscape run MODEL --out DIR -- --profile slurm, or in a checkout: snakemake --profile profiles/slurm
# Each rule states its own time and memory, so --default-resources and --set-resources change only what they name.
executor: slurm
jobs: 200
latency-wait: 60  # seconds for a file to appear on a shared file system
