/* What happens to a model apart from its jumps: inputs that switch, and events as SBML level 3 defines them.
   The simulator, the master equation and the rate equations share it. model/timeline.py is the Python side. */
#ifndef TIMELINE_H
#define TIMELINE_H
#include "random.h"
#include "switches.h"

/* Lists of integers, one after another: list i is item[start[i]] to item[start[i + 1]]. */
STRUCT(Lists, int count; const int *start LENGTH(count + 1), *item LENGTH(start[count]););

/* A trajectory's memory holds the variables, then whether each trigger was true, and then the slots of the events that
   have fired. A slot is the time at which its event is due, or infinity, and the new values. */
STRUCT(Timeline,
    int species, events, variable_count, parameters, memory, tape_length;
    const int *steps LENGTH(3 * tape_length);
    const double *values LENGTH(tape_length); /* at the start */
    const double *unit LENGTH(species);       /* the q of an amount of 1 */
    const int *table LENGTH(7 * events);      /* each an `Event` */
    Lists assignments LENGTH(events);         /* each an `Assignment` */
    Lists shares LENGTH(events);              /* each a `Share` */
    Program varying;  /* all that changes in the events' formulas, and what changes without the species in the rates */
    Switches switches; /* those that read no species */
);

typedef struct { int trigger, delay, priority, is_persistent, uses_trigger_values, slots, first_slot; } Event;
typedef struct { int target, step, is_late; } Assignment;
typedef struct { int assignment, source, step; } Share; /* the new value's slope in a species that is assigned too */

enum { SETTLED, ENDLESS, NOT_FINITE };

/* What `settle` did. A row is the event, its slot, whether it was carried out or only fired, and the amounts and the
   variables just before. */
typedef struct { int count, most; double *rows; } Log;

/* Runs a program at one state. Of `counts` and `amounts`, one is given if it reads a species. */
static inline void run_program(const Timeline *line, Program program, double time, const int64_t *counts,
                               const double *amounts, const double *memory, double *tape) {
    for (int k = 0; k < program.count; k++) {
        const int s = program.step[k], *step = line->steps + 3 * s, i = step[1];
        if (step[0] == SPECIES) tape[s] = (counts ? counts[i] : amounts[i]) * line->unit[i];
        else if (step[0] == TIME) tape[s] = time;
        else if (step[0] > PARAMETER) tape[s] = tape_step(step[0], tape[i], tape[step[2]]);
        else if (step[0] == PARAMETER && i >= line->parameters && memory) tape[s] = memory[i - line->parameters];
        else tape[s] = line->values[s];
    }
}

/* Whether a trigger on the tape is not as it is remembered. */
static inline int has_news(const Timeline *line, const double *memory, const double *tape) {
    for (int e = 0; e < line->events; e++)
        if ((tape[((const Event *)line->table)[e].trigger] != 0) != memory[line->variable_count + e]) return 1;
    return 0;
}

/* Fires and carries out events until none is due, and leaves the tape at the new state. With a stream, the amounts
   stay whole numbers. The log's count rises with each row, also beyond those that it has room for. */
int settle(const Timeline *line, Stream *stream, double time, double *amounts, double *memory, double *tape, Log *log);

/* When the next event that has fired is due. */
double next_due(const Timeline *line, const double *memory);

#endif
