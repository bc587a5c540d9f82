/* Trajectories that stop on arrival in a core set, for stochastic/splitting/multilevel.py. */
#include <limits.h>

#include "stepper.h"

/* The core sets, and the reaction coordinate of one passage. A position is (counts[independent] − origin) / steps. */
STRUCT(Coordinate,
    int levels, d, ellipsoids, nodes, source, target;
    double least_time, longest_unchecked, check_cost;
    /* Under periodic forcing, a trajectory is checked at so many phases, each with an equal part of the nodes.
       Otherwise there is one phase, and the period is 0. */
    int phases;
    double period;
    const int64_t *independent LENGTH(d), *origin LENGTH(d), *steps LENGTH(d);
    /* Each ellipsoid is in the core of the mode `owner` at one phase. Inside, |shape·(position − centre)| ≤ 1. */
    const int64_t *owner LENGTH(ellipsoids), *phase LENGTH(ellipsoids);
    const double *centre LENGTH(ellipsoids * d), *shape LENGTH(ellipsoids * d * d);
    const double *node LENGTH(nodes * d), *metric LENGTH(nodes * d * d); /* distance: |metric·(position − node)| */
    const double *height LENGTH(nodes), *slope LENGTH(nodes * d);        /* the level at a node, and its gradient */
    const int64_t *stride LENGTH(nodes); /* the mean number of events between two checks near each node */
);

/* |matrix·(x − centre)|², or some number above `limit` as soon as it is known to be. */
static inline double square_distance(int d, const double *matrix, const double *centre, const double *x, double limit) {
    double sum = 0;
    for (int i = 0; i < d && sum <= limit; i++) {
        double row = 0;
        for (int j = 0; j < d; j++) row += matrix[i * d + j] * (x[j] - centre[j]);
        sum += row * row;
    }
    return sum;
}

static int core_at(const Coordinate *c, const double *x, long phase) {
    for (long k = 0; k < c->ellipsoids; k++)
        if (c->phase[k] == phase && square_distance(c->d, c->shape + k * c->d * c->d, c->centre + k * c->d, x, 1) <= 1)
            return c->owner[k];
    return RUNNING;
}

/* `nearest` is the node that was nearest at the last check, which makes it quick to rule out the others. */
static int level_at(const Coordinate *c, const double *x, long phase, long *nearest) {
    const int d = c->d, count = c->nodes / c->phases;
    *nearest = phase * count + *nearest % count;
    double least = square_distance(d, c->metric + *nearest * d * d, c->node + *nearest * d, x, INFINITY);
    for (long k = phase * count; k < (phase + 1) * count; k++) {
        const double distance = square_distance(d, c->metric + k * d * d, c->node + k * d, x, least);
        if (distance < least) {
            least = distance;
            *nearest = k;
        }
    }
    double level = c->height[*nearest];
    for (int i = 0; i < d; i++) level += c->slope[*nearest * d + i] * (x[i] - c->node[*nearest * d + i]);
    return level > c->levels - 1 ? c->levels - 1 : level > 0 ? level : 0;
}

/* A trajectory. It is stored as a row: its counts, and then its phase. */
typedef struct {
    const Process *process;
    const Coordinate *coordinate;
    Stream *stream;
    const double *memory;
    State state;
    long checks; /* since the forcing's time 0 */
} Walker;

static void load(Walker *w, const int64_t *row) {
    w->checks = row[w->process->species];
    restart(w->process, &w->state, w->checks * w->coordinate->period / w->coordinate->phases, row, w->memory);
}

static void store(const Walker *w, int64_t *row) {
    copy_counts(w->process, row, w->state.counts);
    row[w->process->species] = w->checks % w->coordinate->phases;
}

/* Without forcing, the next check comes after a random number of events, so that it cannot fall into step with a
   parity, or sooner where few events happen. Each wait then counts with its mean, which leaves every mean time as it
   is and saves a logarithm. */
static inline int to_next_check(Walker *w, long stride, double *time) {
    const Coordinate *c = w->coordinate;
    if (c->period) {
        const double before = w->state.time;
        const int end = advance(w->process, w->stream, &w->state, ++w->checks * c->period / c->phases, LONG_MAX);
        *time += w->state.time - before;
        return end;
    }
    const double began = *time;
    for (long fired = 0, events = 1 + uniform(w->stream) * (2 * stride - 1); fired < events; fired++) {
        const double total = total_rate(w->process, &w->state);
        if (!(total > 0 && total < INFINITY)) return total == 0 ? FROZEN : UNDEFINED;
        const double later = *time + 1 / total;
        if (fired && later > began + c->longest_unchecked) break;
        *time = later;
        fire(w->process, w->stream, &w->state, total);
    }
    return RUNNING;
}

/* A trajectory's row and time when it was first seen at or above each level. `top` is the highest so far. */
typedef struct { int64_t *rows, *top; double *times; } Record;

/* Runs until absorption, arrival in another mode, or return to the source after the least time. Arrival at the target
   is the level `levels`. */
static int excursion(Walker *w, double *time, Record *record) {
    const Coordinate *c = w->coordinate;
    const int64_t *counts = w->state.counts;
    double *x = w->state.position;
    long nearest = 0;
    for (int stopped = RUNNING;; stopped = to_next_check(w, c->stride[nearest], time)) {
        if (stopped == EXHAUSTED) return stopped;
        const long phase = c->period ? w->checks % c->phases : 0;
        for (int i = 0; i < c->d; i++) x[i] = (double)(counts[c->independent[i]] - c->origin[i]) / c->steps[i];
        int end = is_absorbing(w->process, counts) ? ABSORBED : core_at(c, x, phase);
        if (end == c->source && *time < c->least_time) end = RUNNING;
        if (record && (end == RUNNING || end == c->target)) {
            const int level = end == c->target ? c->levels : level_at(c, x, phase, &nearest);
            while (*record->top < level) {
                ++*record->top;
                store(w, record->rows + *record->top * (w->process->species + 1));
                record->times[*record->top] = *time;
            }
            w->stream->events -= c->check_cost;
        }
        if (end != RUNNING || stopped != RUNNING) return end != RUNNING ? end : stopped;
        if (w->stream->events <= 0) return EXHAUSTED;
    }
}

/* Trajectories, each with as much of its history as another needs to branch off it. */
STRUCT(Ensemble,
    int size, species, rows;                             /* there is a row for each level, and one for the target */
    int64_t *counts LENGTH(size * rows * (species + 1)); /* the state in which each level was first reached */
    double *times LENGTH(size * rows);                   /* and the time */
    int64_t *tops LENGTH(size), *ends LENGTH(size);      /* the highest level, and the mode or reason that ended it */
    double *durations LENGTH(size);
);

/* Runs each of the trajectories `which` from its record at the level `from` to its end. */
EXPORT(void, resume, const Process *process LENGTH(ensemble->species),
       const Coordinate *coordinate LENGTH(ensemble->rows - 1), Stream *stream,
       const double *memory LENGTH(process->timeline.memory), Ensemble *ensemble,
       int count, const int64_t *which LENGTH(count), int from) {
    OPEN_ARENA();
    Walker walker = {process, coordinate, stream, memory, new_state(process), 0};
    for (int n = 0; n < count; n++) {
        const long k = which[n], first = k * ensemble->rows, width = process->species + 1;
        Record record = {ensemble->counts + first * width, ensemble->tops + k, ensemble->times + first};
        load(&walker, record.rows + from * width);
        ensemble->tops[k] = from;
        ensemble->durations[k] = record.times[from];
        ensemble->ends[k] = excursion(&walker, ensemble->durations + k, &record);
    }
}

/* Writes where each of `count` successive excursions ends, or `home` if that is not in the source. */
EXPORT(void, returns, const Process *process, const Coordinate *coordinate, Stream *stream,
       const double *memory LENGTH(process->timeline.memory), const int64_t *start LENGTH(process->species + 1),
       const int64_t *home LENGTH(process->species + 1), int count,
       int64_t *rows LENGTH(count * (process->species + 1))) {
    OPEN_ARENA();
    Walker walker = {process, coordinate, stream, memory, new_state(process), 0};
    load(&walker, start);
    for (long n = 0; n < count; n++) {
        double time = 0;
        if (excursion(&walker, &time, NULL) != coordinate->source) load(&walker, home);
        store(&walker, rows + n * (process->species + 1));
    }
}
