# Snakemake reads this for every run of the Snakefile beside this folder.
nolock: true  # a run holds a lock of its own, which the system frees if the run is killed
rerun-incomplete: true
keep-going: true
scheduler: greedy  # the default takes longer to choose among thousands of jobs than they take to run
retries: 2
