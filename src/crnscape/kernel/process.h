/* A model in whole counts, as a Markov jump process. stochastic/process.py holds the Python side. */
#ifndef PROCESS_H
#define PROCESS_H
#include "timeline.h"

STRUCT(Process,
    int species, jumps, tape_length;
    double volume;
    const int *steps LENGTH(3 * tape_length);
    const double *values LENGTH(tape_length); /* of the steps that do not depend on the counts */
    const double *unit LENGTH(species);       /* the q of one count */
    const double *constant LENGTH(jumps);     /* multiplies the falling factorials of a mass-action jump */
    const int *root LENGTH(jumps);            /* the step that holds the law, or −1 for mass action */
    const int *change LENGTH(jumps * species);
    const int64_t *ceiling LENGTH(species);   /* a state with so many is absorbing */
    Lists taken LENGTH(jumps);    /* pairs (species, j): n − j is a factor, or must be positive for a law */
    Lists program LENGTH(jumps);  /* the steps of the law that depend on the counts */
    Lists changed LENGTH(jumps);  /* the species that the jump changes */
    Lists affected LENGTH(jumps); /* the dependency graph: the jumps whose propensity it changes */
    Lists extinct;                /* a state without any of the species of one list is absorbing */

    Timeline timeline LENGTH(species);
    int is_driven;                        /* whether there are events, or anything reads the time */
    int target;                           /* the step of the condition that ends a trajectory, or −1 */
    const int *is_timed LENGTH(jumps);    /* whether its law reads the time */
    const int *is_counted LENGTH(jumps);  /* whether its law is a rate constant that changes, for mass action */
    const int *is_guarded LENGTH(jumps);  /* whether it changes a species that a trigger or the target reads */
    Program guards;                       /* the steps of those that a jump can change */
    Switches mixed;                       /* their comparisons that read both a species and the time */
    Program clock;                        /* the steps of the timed laws that read no species */
    Program fixed_target;                 /* all the steps of the target, if it reads the counts alone */
);

/* A copy of `values`, in which laws can be evaluated. */
static inline double *new_tape(const Process *process) {
    return memcpy(NEW(double, process->tape_length), process->values, sizeof(double) * process->tape_length);
}

/* The constant times the falling factorials. Zero if the jump lacks a molecule. */
static inline double counting_factor(const Process *process, int r, const int64_t *counts) {
    double product = process->constant[r];
    for (int k = process->taken.start[r]; k < process->taken.start[r + 1]; k += 2) {
        const int64_t left = counts[process->taken.item[k]] - process->taken.item[k + 1];
        if (left <= 0) return 0;
        product *= left;
    }
    return product;
}

/* At the time that the tape was last run for. Never negative. It is not finite where the law is undefined. */
static inline double propensity(const Process *process, int r, const int64_t *counts, double *tape) {
    const double product = counting_factor(process, r, counts);
    if (process->root[r] < 0 || product == 0) return product;
    for (int k = process->program.start[r]; k < process->program.start[r + 1]; k++) {
        const int s = process->program.item[k], *step = process->steps + 3 * s;
        if (step[0] == SPECIES) tape[s] = counts[step[1]] * process->unit[step[1]];
        else tape[s] = tape_step(step[0], tape[step[1]], tape[step[2]]);
    }
    return tape[process->root[r]] < 0 ? 0 : (process->is_counted[r] ? product : process->volume) * tape[process->root[r]];
}

static inline void all_propensities(const Process *process, const int64_t *counts, double *tape, double *rates) {
    for (int r = 0; r < process->jumps; r++) rates[r] = propensity(process, r, counts, tape);
}

static inline int is_lost(const Process *process, const int64_t *counts) {
    const Lists *extinct = &process->extinct;
    for (int i = 0; i < process->species; i++)
        if (counts[i] >= process->ceiling[i]) return 1;
    for (int way = 0; way < extinct->count; way++) {
        int k = extinct->start[way];
        while (k < extinct->start[way + 1] && counts[extinct->item[k]] == 0) k++;
        if (k == extinct->start[way + 1]) return 1;
    }
    return 0;
}

/* Whether it is lost, or at a target that reads the counts alone. */
static inline int is_absorbing(const Process *process, const int64_t *counts) {
    const Program program = process->fixed_target;
    if (!program.count) return is_lost(process, counts);
    double tape[program.step[program.count - 1] + 1];
    run_program(&process->timeline, program, 0, counts, NULL, NULL, tape);
    return tape[process->target] != 0 || is_lost(process, counts);
}

#endif
