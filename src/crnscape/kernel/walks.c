/* Gillespie's algorithm for walks that must stop on arrival. finite_size/sampling/walker.py holds the Python side. */
#include "process.h"

/* How a walk can end, beside arriving in the core of a mode, which gives that mode's number. */
enum { DIED = -1, FROZEN = -2, UNDEFINED = -3, EXHAUSTED = -4, UNDER_WAY = -5 };

/* Where the walks go. Positions are (counts[independent] − origin) / steps, and have d entries. */
typedef struct {
    int d, ellipsoids, beads, source, target, levels;
    double least_time, look_cost;
    const int64_t *independent, *origin, *steps;
    const int64_t *owner;           /* (ellipsoids): the mode in whose core each lies */
    const int64_t *stride;          /* (beads): the mean number of events between two looks at a walk near each */
    const double *centre, *shape;   /* (ellipsoids, d), (ellipsoids, d, d): inside, |shape·(position − centre)| ≤ 1 */
    const double *bead, *metric;    /* (beads, d), (beads, d, d): the distance is |metric·(position − bead)| */
    const double *height, *slope;   /* (beads), (beads, d): the level at a bead, and its gradient */
} Course;

/* What lasts from one walk to the next. `events` is what is left of the allowance. */
typedef struct { uint64_t random[4]; double events; } Fuel;

/* xoshiro256+ (Blackman and Vigna), from 0 to below 1. */
static inline double uniform(uint64_t *s) {
    const uint64_t result = s[0] + s[3], shifted = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= shifted, s[3] = s[3] << 45 | s[3] >> 19;
    return (int64_t)(result >> 11) * 0x1p-53;
}

/* Makes up to `events` jumps, and stops early at the time `until`. Each wait counts with its mean, which leaves every
   mean time as it is and saves a logarithm. `rates` holds the propensities at `counts`, before and after. */
static int jump(const Process *process, Fuel *fuel, long events, double until, int64_t *restrict counts,
                double *restrict time, double *restrict rates, double *tape) {
    const int jumps = process->jumps;
    double sums[jumps];
    for (; events > 0 && *time < until; events--, fuel->events--) {
        double total = 0;
        for (int r = 0; r < jumps; r++) sums[r] = total += rates[r];
        if (!(total > 0 && total < INFINITY)) return total == 0 ? FROZEN : UNDEFINED;
        const double share = uniform(fuel->random) * total;
        int r = 0;
        for (int k = 0; k < jumps - 1; k++) r += sums[k] <= share;  /* counting is quicker than a search that branches */
        *time += 1 / total;
        for (int k = process->changed.start[r]; k < process->changed.start[r + 1]; k++)
            counts[process->changed.item[k]] += process->change[r * process->species + process->changed.item[k]];
        for (int k = process->affected.start[r]; k < process->affected.start[r + 1]; k++)
            rates[process->affected.item[k]] = propensity(process, process->affected.item[k], counts, tape);
    }
    return UNDER_WAY;
}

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

static int core_at(const Course *c, const double *x) {
    for (long k = 0; k < c->ellipsoids; k++)
        if (square_distance(c->d, c->shape + k * c->d * c->d, c->centre + k * c->d, x, 1) <= 1) return c->owner[k];
    return UNDER_WAY;
}

/* `nearest` is the bead that was nearest at the last look, which makes it quick to rule out the others. */
static int level_at(const Course *c, const double *x, long *nearest) {
    const int d = c->d;
    double least = square_distance(d, c->metric + *nearest * d * d, c->bead + *nearest * d, x, INFINITY);
    for (long k = 0; k < c->beads; k++) {
        const double distance = square_distance(d, c->metric + k * d * d, c->bead + k * d, x, least);
        if (distance < least) least = distance, *nearest = k;
    }
    double level = c->height[*nearest];
    for (int i = 0; i < d; i++) level += c->slope[*nearest * d + i] * (x[i] - c->bead[*nearest * d + i]);
    return level > c->levels - 1 ? c->levels - 1 : level > 0 ? level : 0;
}

/* A walk's state and time when it was first seen at or above each level. `top` is the highest so far. */
typedef struct { int64_t *counts, *top; double *times; } Record;

/* Until it dies, reaches another mode, or is back in the source after the least time. Arrival at the target is the
   level `levels`. The looks come after a random number of events, so that they cannot fall into step with a parity. */
static int walk(const Process *process, const Course *c, Fuel *fuel, int64_t *counts, double *time, Record *record,
                double *tape) {
    double rates[process->jumps], x[c->d];
    long nearest = 0;
    for (int r = 0; r < process->jumps; r++) rates[r] = propensity(process, r, counts, tape);
    for (int stopped = UNDER_WAY;;) {
        for (int i = 0; i < c->d; i++) x[i] = (double)(counts[c->independent[i]] - c->origin[i]) / c->steps[i];
        int end = has_died(process, counts) ? DIED : core_at(c, x);
        if (end == c->source && *time < c->least_time) end = UNDER_WAY;
        if (record && (end == UNDER_WAY || end == c->target)) {
            for (const int level = end == c->target ? c->levels : level_at(c, x, &nearest); *record->top < level;) {
                memcpy(record->counts + ++*record->top * process->species, counts, sizeof(int64_t) * process->species);
                record->times[*record->top] = *time;
            }
            fuel->events -= c->look_cost;
        }
        if (end != UNDER_WAY || stopped != UNDER_WAY) return end != UNDER_WAY ? end : stopped;
        if (fuel->events <= 0) return EXHAUSTED;
        const long events = 1 + uniform(fuel->random) * (2 * c->stride[nearest] - 1);
        stopped = jump(process, fuel, events, INFINITY, counts, time, rates, tape);
    }
}

/* Carries on each of the walks `which` from its record at the level `from`, and gives its end and its whole time. */
void climb(const Process *process, const Course *course, Fuel *fuel, int count, const int64_t *which, int from,
           int64_t *records, double *record_times, int64_t *tops, int64_t *ends, double *times) {
    double *tape = new_tape(process);
    int64_t counts[process->species];
    for (const int64_t *k = which; k < which + count; k++) {
        const long first = *k * (course->levels + 1);
        Record record = {records + first * process->species, tops + *k, record_times + first};
        memcpy(counts, record.counts + from * process->species, sizeof counts);
        tops[*k] = from, times[*k] = record.times[from];
        ends[*k] = walk(process, course, fuel, counts, times + *k, &record, tape);
    }
    free(tape);
}

/* One walk after another, each from where the last ended, or from `home` if that was not in the source.
   starts (count, species) holds the first start, and receives the others. */
void roam(const Process *process, const Course *course, Fuel *fuel, int count, const int64_t *home, int64_t *starts) {
    double *tape = new_tape(process);
    const size_t size = sizeof(int64_t) * process->species;
    for (long n = 1; n < count; n++) {
        int64_t *counts = memcpy(starts + n * process->species, starts + (n - 1) * process->species, size);
        double time = 0;
        if (walk(process, course, fuel, counts, &time, NULL, tape) != course->source) memcpy(counts, home, size);
    }
    free(tape);
}

/* states (count, species) holds a start, and receives the state after each interval. Returns how many rows it holds,
   which are fewer if the walk dies, freezes or runs out of events. */
int trace(const Process *process, Fuel *fuel, int count, double interval, int64_t *states) {
    double *tape = new_tape(process), rates[process->jumps], time = 0;
    for (int r = 0; r < process->jumps; r++) rates[r] = propensity(process, r, states, tape);
    long n = 1;
    for (; n < count; n++) {
        int64_t *counts = states + n * process->species;
        memcpy(counts, counts - process->species, sizeof(int64_t) * process->species);
        jump(process, fuel, fuel->events, n * interval, counts, &time, rates, tape);
        if (time < n * interval || has_died(process, counts)) break;
    }
    free(tape);
    return n;
}
