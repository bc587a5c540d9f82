/* One exact trajectory of a jump process, step by step. gillespie.c has the functions that are not inline. */
#ifndef STEPPER_H
#define STEPPER_H
#include "process.h"

/* Why a trajectory stopped, as `Stop` in process.py. One that arrives in a core set gives its mode's number. */
enum {
    ABSORBED = -1, FROZEN = -2, UNDEFINED = -3, EXHAUSTED = -4, RUNNING = -5, REACHED = -6, CASCADE = -7, PAUSED = -8
};

/* A trajectory's current state. The time, the counts and the memory are all that `restart` needs to go on from it. */
typedef struct {
    double time, *memory;
    int64_t *restrict counts;
    double *restrict rates, *restrict sums; /* (jumps): the propensities or bounds on them, and their running sums */
    double *restrict tape, *restrict position;

    /* The rest is that of `advance`. */
    int stops;        /* whether it ends in an absorbing state. It begins true */
    int end;          /* why it cannot go on, or RUNNING */
    int is_unsettled; /* whether the events and the target have yet to be looked at */
    double next;      /* the time of the next jump, or NaN if that is not drawn yet */
    /* Within a window of time, the propensities that read the time lie between `least` and `rates`. */
    double window_end, span, next_switch, *least;
    int tests, ends_at_switch;
    Range *range, *scratch;
} State;

State new_state(const Process *process);

static inline void copy_counts(const Process *process, int64_t *to, const int64_t *from) {
    memcpy(to, from, sizeof(int64_t) * process->species);
}

/* For `total_rate` and `fire`, which serve constant models alone. */
static inline void start_at(const Process *process, State *state, const int64_t *counts) {
    copy_counts(process, state->counts, counts);
    all_propensities(process, counts, state->tape, state->rates);
}

/* For `advance`. `memory` has process->timeline.memory numbers. */
void restart(const Process *process, State *state, double time, const int64_t *counts, const double *memory);

/* Goes on to the time `until`, which gives RUNNING, or for so many jumps and events, which gives PAUSED. */
int advance(const Process *process, Stream *stream, State *state, double until, long jumps);

/* An upper bound on a propensity over the window, with the lower one in state->least. */
double bound_propensity(const Process *process, State *state, int r);

static inline double total_rate(const Process *process, State *state) {
    double total = 0;
    for (int r = 0; r < process->jumps; r++) state->sums[r] = total += state->rates[r];
    return total;
}

/* The jump in whose part of the running sums `share` lies. Counting is quicker than a search that branches. */
static inline int choose_jump(const Process *process, const State *state, double share) {
    int r = 0;
    for (int k = 0; k < process->jumps - 1; k++) r += state->sums[k] <= share;
    return r;
}

static inline void update_rate(const Process *process, State *state, int r, int is_driven) {
    if (is_driven && process->is_timed[r]) state->rates[r] = bound_propensity(process, state, r);
    else state->rates[r] = propensity(process, r, state->counts, state->tape);
}

static inline __attribute__((always_inline)) void make_jump(const Process *process, State *state, int r,
                                                            int is_driven) {
    const Lists *changed = &process->changed, *affected = &process->affected;
    const int *change = process->change + r * process->species;
    if (!is_driven && 3 * affected->start[process->jumps] >= 2L * process->jumps * process->jumps) {
        for (int i = 0; i < process->species; i++) state->counts[i] += change[i]; /* the graph would save little */
        all_propensities(process, state->counts, state->tape, state->rates);
        return;
    }
    for (int k = changed->start[r]; k < changed->start[r + 1]; k++)
        state->counts[changed->item[k]] += change[changed->item[k]];
    for (int k = affected->start[r]; k < affected->start[r + 1]; k++)
        update_rate(process, state, affected->item[k], is_driven);
}

/* Chooses one jump and makes it. `total` is from total_rate. */
static inline __attribute__((always_inline)) void fire(const Process *process, Stream *stream, State *state,
                                                       double total) {
    stream->events--;
    make_jump(process, state, choose_jump(process, state, uniform(stream) * total), 0);
}

#endif
