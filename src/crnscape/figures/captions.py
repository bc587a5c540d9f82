"""What each figure shows, for both reports. What varies from run to run is a footnote in the figure itself."""

CAPTIONS = {
    "reactions": (
        "Reaction diagram",
        "Filled circles are species and open circles are complexes, joined by a line for each unit of stoichiometry. "
        "Dashed arrows are the transitions between complexes.",
    ),
    "proxy_network": (
        "Proxy network",
        "The cycles, the fixed points by their number of unstable directions, and the deterministic relaxations "
        "from each saddle that has one such direction.",
    ),
    "heteroclinic_network": (
        "Heteroclinic network",
        "The most probable escape from each stable state to each saddle or unstable cycle on the edge of its basin, "
        "and to extinction, with the non-equilibrium potential (NEP) along it. A thin line is a rival route.",
    ),
    "nucleus": (
        "Critical nuclei",
        "The saddle that each escape climbs to, site by site, beside the state that it leaves. A lattice has many "
        "copies of a nucleus, and one of each kind is shown.",
    ),
    "escape_in_space": (
        "Escapes in space",
        "The most probable escape and the relaxation beyond its saddle: as sites against time on a line, and as "
        "snapshots on a grid.",
    ),
    "cycles": (
        "Cycles",
        "Each periodic orbit of the rate equations: on the left as a closed curve with its direction, and on the right "
        "against time, over two periods.",
    ),
    "forced_escapes": (
        "Escapes under forcing",
        "Each escape against time, between the periodic orbits that it joins, and the action that it has spent. Whole "
        "numbers are phase 0 of the inputs, so the rises of the action show at which phase the system escapes.",
    ),
    "lifetimes": (
        "Lifetimes against size",
        "The logarithm of the mean time to leave each state, against the system size. Circles are the best "
        "estimates, with an error bar where they are checked, and lines are the asymptotic formula, whose "
        "slope is the barrier. Squares, with --finite-size, are from the master equation or sampling.",
    ),
    "distribution": (
        "Distribution at finite size",
        "The probability of each amount in the long run, from the master equation, with the escapes. Where the "
        "population can die out, it is the distribution among survivors.",
    ),
    "nep": (
        "NEP along the escapes",
        "The action spent on the way from a stable state to a saddle. Its value at the saddle is the barrier.",
    ),
    "barrier_tree": (
        "Barrier tree",
        "Each stable state hangs at its NEP. Basins join at the lowest NEP at which an escape links them.",
    ),
    "descent": (
        "Descent of each escape",
        "At each iteration of action functional gradient descent (AFGD): the relative distance of the action from its "
        "final value, the step, the distance Δ by which Hamilton's equations miss the ends, and any filter's cutoff. "
        "Unless refinement is off, Newton's method follows, and is drawn down to the stated error.",
    ),
    "sensitivities": (
        "Sensitivities of the barriers",
        "The parameters that move each barrier most. Raising one by 1% changes the barrier by a hundredth of its bar, "
        "and ln(lifetime) by about V times that.",
    ),
    "landscape": (
        "Landscape",
        "The NEP under the escapes: the least, over the stable states and over any species that are not on the axes, "
        "of a state's NEP plus the action from it. Contours crowd above the floor of each well. Beyond the colours, "
        "each doubles the NEP.",
    ),
    "simulated_occupancy": (
        "Simulated occupancy",
        "−ln(occupancy)/V from Gillespie simulation at system size V, under the escapes. It tends to the NEP as V "
        "grows. Places that were never visited are blank.",
    ),
    "simulated_paths": (
        "Simulation along the escapes",
        "The NEP along each escape, and the simulated −ln(occupancy)/V, both from the starting state. They differ by "
        "a term in 1/V. Bars are one standard error, from the scatter between replicates.",
    ),
    "simulated_switching": (
        "Simulated switching times",
        "The mean time to switch between neighbouring states in the simulation, against the prediction from the "
        "escapes, in the model's unit of time.",
    ),
    "time_course": (
        "Time course",
        "Each amount against time: its mean, the band that holds nine in ten runs, and a few single runs. Without a "
        "size, it is the solution of the rate equations.",
    ),
    "states_over_time": (
        "Shares of the states",
        "The share of the runs that is in each named region, or else in each basin of attraction, against time. A band "
        "is the error.",
    ),
    "first_passage": (
        "First passage",
        "The chance that a condition has held by each time, with its error as a band. Without a last time, the chance "
        "that it ever does and the mean time, against the system size.",
    ),
    "passage_paths": (
        "Path to each condition",
        "The path of least action to the condition, against time. In a large system, a rare passage keeps close to it. "
        "How long it waits at a fixed point on the way is arbitrary.",
    ),
    "sweep_time_course": (
        "Time course along the sweep",
        "On the left, the mean against time at each value. On the right, the amount at the last time.",
    ),
    "sweep_states": (
        "Shares of the states along the sweep",
        "On the left, the share of the runs in a state against time, at each value. On the right, that at the end.",
    ),
    "sweep_first_passage": (
        "First passage along the sweep",
        "The chance that a condition has held by the last time, the chance that it ever does unless that is certain, "
        "and the mean time. Bars are the errors.",
    ),
    "bifurcation_diagram": (
        "Bifurcation diagram",
        "The fixed points against the parameter, and the least and greatest amount on each cycle. "
        "Marks on the stable branches are the values of the sweep.",
    ),
    "sweep_periods": ("Periods along the sweep", "The period of each cycle against the parameter."),
    "sweep_barriers": (
        "Barriers along the sweep",
        "The action of every escape against the parameter, in the colour of the state that it leaves.",
    ),
    "sweep_nep": (
        "NEP along the sweep",
        "The NEP of each state against the parameter. The most stable one is at 0.",
    ),
    "sweep_lifetimes": (
        "Lifetimes along the sweep",
        "The logarithm of the mean time to leave each state, at the largest size. An error bar marks a "
        "value that was checked. Crosses, with --finite-size, are from the master equation or sampling.",
    ),
    "phase_diagram": (
        "Phase diagram",
        "The curves of folds, Hopf points and coexistence, over the most stable state and over the barrier out of each "
        "state. A blank part has no finite barrier.",
    ),
    "phase_lifetimes": (
        "Lifetimes in the phase diagram",
        "The same curves, over the logarithm of the mean time to leave each state, at the largest size.",
    ),
    "uncertainty": (
        "Uncertainty",
        "The barrier, the lifetime and the occupancy of each state over the draws of the uncertain constants. A dot "
        "is a draw. The quantiles are over the draws in which the state exists and has a value.",
    ),
    "uncertainty_sources": (
        "Sources of the uncertainty",
        "The share of each constant in the variance over the draws, from a regression on ranks. What the shares "
        "lack of 100% is not monotonic in the constants.",
    ),
    "scenarios": (
        "Scenarios",
        "The stable states of each scenario: where they are, their NEP, and the lowest barrier out of each.",
    ),
}
