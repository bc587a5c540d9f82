"""Storm (Hensel et al., 2022), a probabilistic model checker, as a peer for the master equation.

`python -m benchmarks.storm MODEL PROPERTY SOLVER` prints a value and the least seconds that parsing, building and
solving took, as JSON. It needs `stormpy`, which nothing else does, and runs apart so that it can be stopped.
"""

import json
import sys
import time

from benchmarks.timing import REPEATED


def check(file: str, formula: str, solver: str) -> tuple[float, int]:
    """The value at the initial state, and the number of states. The plain environment is quicker than the sound one."""
    import stormpy

    program = stormpy.parse_prism_program(file, prism_compatibility=True)
    properties, environment = stormpy.parse_properties(formula, program), stormpy.Environment()
    environment.solver().set_linear_equation_solver_type(getattr(stormpy.environments.EquationSolverType, solver))
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0], only_initial_states=True, environment=environment)
    return result.get_value(model.initial_states[0]), model.nr_states


if __name__ == "__main__":
    import stormpy  # noqa: F401, so that its import is not timed

    seconds: list[float] = []
    while sum(seconds) < REPEATED:
        began = time.process_time()
        value, states = check(*sys.argv[1:])
        seconds.append(time.process_time() - began)
    print(f"\n{json.dumps([value, states, min(seconds)])}")  # after its warnings
