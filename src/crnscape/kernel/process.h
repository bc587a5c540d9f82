/* A model in whole molecules, as a Markov jump process. finite_size/process.py holds the Python side. */
#include <stdint.h>

#include "kernel.h"
#include "operation.h"

/* Lists of integers, one after another: list i is item[start[i]] to item[start[i + 1]]. */
typedef struct { const int *start, *item; } Lists;

typedef struct {
    int species, jumps, tape_length, ways;
    double volume;
    const int *steps;        /* the tape */
    const double *values;    /* (tape_length): the value of each step that does not depend on the counts */
    const double *unit;      /* (species): the q of one count */
    const double *constant;  /* (jumps): multiplies the falling factorials of a mass-action jump */
    const int *root;         /* (jumps): the step that holds the law, or −1 for mass action */
    const int *change;       /* (jumps, species) */
    const int64_t *ceiling;  /* (species): the count at which it has run away, which ends a walk as dying does */
    Lists taken;             /* for each jump, pairs (species, j): n − j is a factor, or must be positive for a law */
    Lists program;           /* for each jump, the steps of its law that depend on the counts */
    Lists changed;           /* for each jump, the species that it changes */
    Lists affected;          /* for each jump, those whose propensity it changes */
    Lists gone;              /* for each way of dying out, the species that are then all absent */
} Process;

/* A copy of `values`, in which laws can be evaluated. The caller frees it. */
static inline double *new_tape(const Process *process) {
    return memcpy(malloc(sizeof(double) * process->tape_length), process->values, sizeof(double) * process->tape_length);
}

/* Never negative. It is not finite where the law is undefined. */
static inline double propensity(const Process *process, int r, const int64_t *counts, double *tape) {
    double product = process->constant[r];
    for (int k = process->taken.start[r]; k < process->taken.start[r + 1]; k += 2) {
        const int64_t left = counts[process->taken.item[k]] - process->taken.item[k + 1];
        if (left <= 0) return 0;
        product *= left;
    }
    if (process->root[r] < 0) return product;
    for (int k = process->program.start[r]; k < process->program.start[r + 1]; k++) {
        const int s = process->program.item[k], *step = process->steps + 3 * s;
        tape[s] = step[0] == SPECIES ? counts[step[1]] * process->unit[step[1]] : tape_step(step[0], tape[step[1]], tape[step[2]]);
    }
    return tape[process->root[r]] < 0 ? 0 : process->volume * tape[process->root[r]];
}

static inline int has_died(const Process *process, const int64_t *counts) {
    for (int i = 0; i < process->species; i++)
        if (counts[i] >= process->ceiling[i]) return 1;
    for (int way = 0; way < process->ways; way++) {
        int k = process->gone.start[way];
        while (k < process->gone.start[way + 1] && counts[process->gone.item[k]] == 0) k++;
        if (k == process->gone.start[way + 1]) return 1;
    }
    return 0;
}
