/* Bounds on the steps of a tape over a span of time, by interval arithmetic (Moore, 1966), and from them the moments
   at which a step switches. Rounding is monotone, so the bounds hold for the rounded values, which are all that is
   ever seen. No pulse is then too short to be found. */
#ifndef SWITCHES_H
#define SWITCHES_H
#include "kernel.h"

typedef struct { double low, high; } Range;

/* `count` steps of a tape, in the order of evaluation. */
STRUCT(Program, int count; const int *step LENGTH(count););

/* The steps that can switch, and all the steps that they need. */
STRUCT(Switches, Program watched, needed;);

Range any_range_step(int op, Range a, Range b);

static inline Range range_step(int op, Range a, Range b) {
    if (a.low >= 0 && b.low >= 0 && (op == ADD || op == MULTIPLY)) /* most are */
        return (Range){tape_step(op, a.low, b.low), tape_step(op, a.high, b.high)};
    return any_range_step(op, a, b);
}

/* Bounds from the time `begin` to `end`. What the program reads from outside has its value on the `tape`. */
static inline void bound_program(const int *steps, Program program, const double *tape, double begin, double end,
                                 Range *range) {
    for (int k = 0; k < program.count; k++) {
        const int s = program.step[k], *step = steps + 3 * s;
        if (step[0] == TIME) range[s] = (Range){begin, end};
        else if (step[0] > PARAMETER) range[s] = range_step(step[0], range[step[1]], range[step[2]]);
        else range[s] = (Range){tape[s], tape[s]};
    }
}

/* The first time after `begin` at which a watched step has another value, or infinity if there is none up to `end`.
   Each bound is taken off `work`, and the result is NaN if that runs out. */
double next_switch(const int *steps, Switches switches, const double *tape, double begin, double end, Range *range,
                   double *work);

#endif
