# The keys of a config, and what each may hold. The defaults are in the dataclasses that they fill:
# crnscape.pipeline.config.Config and the options that it holds.
$schema: https://json-schema.org/draft/2020-12/schema
type: object
additionalProperties: false
properties:
  model:
    description: A file of reaction text, SBML or Antimony, or the name of a bundled model.
    type: string
  out:
    description: The results folder.
    type: string
    minLength: 1
  set:
    description: Override a parameter, by a name such as k, REACTION.k, r3.k or initial.X. time freezes the inputs that depend on time.
    type: object
    additionalProperties: {type: number}
  hold:
    description: Keep a species at its initial value.
    type: array
    items: {type: string}
  ignore_events:
    description: Read an SBML file without its events.
    type: boolean
  concentration_unit:
    description: The unit of the model's species, such as nM or molecules, where its file declares none or a wrong one.
    type: string
  time_unit:
    description: The unit of the model's time, such as min, where its file declares none or a wrong one.
    type: string
  compartment:
    description: The compartment that is the cell, whose volume --cell-volume gives. By default, the largest with a changing species.
    type: string
  count_pairs:
    description: Where a reaction takes two X, read X^2 in its law as the number of pairs, X (X - 1).
    type: boolean
  period:
    description: The period of the inputs, where it cannot be read from the file.
    type: number
    exclusiveMinimum: 0
  solver:
    description: The fixed-point solver.
    type: string
    enum: [auto, phcpy, bertini, search, nucleation]
  seed:
    description: The seed of the fixed-point solvers, the simulation and the sampling.
    type: integer
    minimum: 0
    maximum: 2147483647
  tolerance:
    description: The relative error wanted of each action.
    type: number
    exclusiveMinimum: 0
    exclusiveMaximum: 1
  refine:
    description: Refine the path that AFGD finds by a second-order solve.
    type: boolean
  max_elements:
    description: The most elements in the refinement's mesh.
    type: integer
    minimum: 1
  max_newton_steps:
    description: The most Newton steps in the refinement of one escape.
    type: integer
    minimum: 0
  afgd:
    description: The controls of action functional gradient descent.
    type: object
    additionalProperties: false
    properties:
      method: {type: string, enum: [auto, preconditioned, filtered]}
      guess: {type: string, enum: [auto, straight, spiral, relaxation]}
      points: {type: integer, minimum: 8, maximum: 1000000}
      max_points: {type: integer, minimum: 8, maximum: 1000000}
      max_iterations: {type: integer, minimum: 0}
      cutoff: {type: number, exclusiveMinimum: 0}
      cutoff_growth: {type: number, exclusiveMinimum: 1}
      max_cutoff: {type: number, exclusiveMinimum: 0, maximum: 1}
      filter_order: {type: integer, minimum: 1, maximum: 32}
      step: {type: number, exclusiveMinimum: 0}
      min_step: {type: number, exclusiveMinimum: 0}
      backtracking: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
      smooth_momenta: {type: integer, minimum: 0}
      delta_every: {type: integer, minimum: 0}
  volume:
    description: Add rates, switching times and occupancies at this system size.
    type: array
    items: {type: number, exclusiveMinimum: 0}
  cell_volume:
    description: The same at a real volume, such as "1 fL". "declared" takes the file's own size.
    type: array
    items: {type: string}
  state:
    description: 'Name the attractor, and the region, where a condition holds, as in "on: Y > 100".'
    type: [object, array, string]
    items: {type: string}
    additionalProperties: {type: string}
  until:
    description: Follow the system up to this time, with its inputs and events.
    type: number
    exclusiveMinimum: 0
  reach:
    description: Add the first passage to a condition, such as "P >= 40", or to a named state.
    type: array
    items: {type: string}
  start:
    description: Begin the time course and the first passages at this state, by name or id, and not at the initial values.
    type: string
  times:
    description: The times of output, as their number, START:STOP:COUNT[:log] or T1,T2,... By default 101, evenly spaced.
    type: [string, array]
    items: {type: number}
  method:
    description: How the time course and the first passages are found. It is chosen by the number of states.
    type: string
    enum: [auto, master_equation, sampling]
  max_events:
    description: The bound on the work of sampling one time course or first passage, in reactions.
    type: number
    minimum: 10000
    maximum: 1.0e+15
  sweep:
    description: One network for each value, given as START:STOP:COUNT[:log] or V1,V2,... Several give a grid.
    type: object
    additionalProperties:
      type: [string, array, object]
      items: {type: number}
      additionalProperties: false
      required: [start, stop, count]
      properties:
        start: {type: number}
        stop: {type: number}
        count: {type: integer}
        log: {type: boolean}
  scenarios:
    description: One network for each row of a CSV table, whose columns are parameters.
    type: [string, array]
    items:
      type: object
      patternProperties:
        ^scenario$: {type: string}
        ^remarks$: {type: object, additionalProperties: {type: string}}
      additionalProperties: {type: number}
  vary:
    description: Draw a constant log-normally, with this standard deviation of its logarithm, as in k=20%. all=20% draws every rate constant.
    type: object
    additionalProperties: {type: string}
  draws:
    description: The number of draws of the varied constants. By default 256.
    type: integer
    minimum: 2
  axes:
    description: The one or two species on the axes of the figures and of the landscape.
    type: array
    items: {type: string}
  scale:
    description: The scale of the species' axes.
    type: string
    enum: [auto, linear, log]
  range:
    description: The limits of a species' axis.
    type: object
    additionalProperties: {type: [string, array], items: {type: number}}
  landscape:
    description: Add the NEP on a grid of one or two species. It is the least over all the others.
    type: [boolean, object]
    additionalProperties: false
    properties:
      axes: {type: array, items: {type: string}}
      scale: {type: string, enum: [auto, linear, log]}
      points: {type: integer, minimum: 2, maximum: 10000}
      tolerance: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
      ranges:
        type: object
        additionalProperties: {type: array, items: {type: number, minimum: 0}, minItems: 2, maxItems: 2}
  simulate:
    description: Add the Gillespie check.
    type: [boolean, object]
    additionalProperties: false
    properties:
      volume: {type: number, exclusiveMinimum: 0}
      replicates: {type: integer, minimum: 2, maximum: 10000}
      events: {type: number, minimum: 10000, maximum: 1.0e+15}
  finite_size:
    description: At each volume, add the times and occupancies of the master equation itself, with no asymptotics.
    type: [boolean, object]
    additionalProperties: false
    properties:
      method:
        description: How the finite-size times are found. It is chosen by the number of states.
        type: string
        enum: [auto, master_equation, sampling]
      events:
        description: The bound on the work of sampling at each volume, in reactions.
        type: number
        minimum: 10000
        maximum: 1.0e+15
      replicates:
        description: The independent samplings, whose scatter gives the error.
        type: integer
        minimum: 4
        maximum: 10000
  check:
    description: Check the times at each volume by the master equation or by sampling, and give their errors.
    type: boolean
  symmetry:
    description: Use symmetries to solve fewer escapes.
    type: boolean
  batch:
    description: The escapes in each job, otherwise chosen from the size of the run.
    type: integer
    minimum: 1
  figures:
    description: Make the figures and the report.
    type: boolean
