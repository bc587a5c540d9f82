# What `snakemake --cores all` runs. docs/options.md lists every key with its default.
model: schlogl2  # a file of reaction text, SBML or Antimony, or the name of one in config/models

# set: {d: 0.2}             # overrides parameters
# volume: [300, 1000]       # adds rates, switching times and occupancies at these system sizes
# cell_volume: [1 fL]       # the same at a real volume, for a model whose units are known
# finite_size: true         # adds the times of the master equation itself at each volume
# sweep: {d: 0.02:0.3:15}   # one network for each value
# landscape: true           # adds the NEP on a grid
# simulate: true            # adds the Gillespie check
# figures: false            # tables only
