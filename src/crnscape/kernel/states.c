/* The states of a finite state projection: where their jumps lead, and which to add next. The Python side is
   stochastic/master/projection.py. */
#include "process.h"

enum { OUTSIDE = -1, ABSORBED = -2 };

EXPORT(void, propensities, const Process *process, int count, const int64_t *states LENGTH(count * process->species),
       double *result LENGTH(count * process->jumps)) {
    OPEN_ARENA();
    double *tape = new_tape(process);
    for (long n = 0; n < count; n++)
        all_propensities(process, states + n * process->species, tape, result + n * process->jumps);
}

/* A hash table from counts to their row in `states`, with open addressing. */
typedef struct { int species, *rows; uint64_t mask; const int64_t *states; } Table;

static int *slot_of(const Table *table, const int64_t *counts) {
    uint64_t hash = 0;
    for (int i = 0; i < table->species; i++) {
        hash = (hash + counts[i]) * 0x9E3779B97F4A7C15u;
        hash ^= hash >> 32;
    }
    for (;; hash++) {
        int *slot = table->rows + (hash & table->mask);
        if (*slot == OUTSIDE) return slot;
        int64_t differs = 0;
        for (int i = 0; i < table->species; i++) differs |= table->states[(long)*slot * table->species + i] ^ counts[i];
        if (!differs) return slot;
    }
}

static Table new_table(int species, const int64_t *states, int count, int capacity) {
    uint64_t size = 4;
    while (size < 3 * (uint64_t)capacity) size *= 2;
    Table table = {species, memset(NEW(int, size), OUTSIDE, sizeof(int) * size), size - 1, states};
    for (long n = 0; n < count; n++) *slot_of(&table, states + n * species) = n;
    return table;
}

static void jump_from(const Process *process, const int64_t *counts, int r, int64_t *after) {
    for (int i = 0; i < process->species; i++) after[i] = counts[i] + process->change[r * process->species + i];
}

/* Writes the row that each jump leads to, or OUTSIDE, or ABSORBED. */
EXPORT(void, link_states, const Process *process, int count, const int64_t *states LENGTH(count * process->species),
       int *targets LENGTH(count * process->jumps)) {
    OPEN_ARENA();
    Table table = new_table(process->species, states, count, count);
    int64_t *after = NEW(int64_t, process->species);
    char *absorbs = NEW(char, count);
    for (long n = 0; n < count; n++) absorbs[n] = is_absorbing(process, states + n * process->species);
    for (long n = 0; n < count; n++)
        for (int r = 0; r < process->jumps; r++) {
            jump_from(process, states + n * process->species, r, after);
            const int row = *slot_of(&table, after);
            targets[n * process->jumps + r] = (row < 0 ? is_absorbing(process, after) : absorbs[row]) ? ABSORBED : row;
        }
}

/* Jumps out of the set, in a binary heap with the highest priority on top. */
typedef struct { double priority, log_flux; int row, jump; } Exit;
typedef struct { Exit *exits; long size, capacity; } Heap;

static void push(Heap *heap, Exit exit) {
    if (heap->size == heap->capacity) {
        Exit *old = heap->exits;
        heap->capacity *= 2;
        heap->exits = memcpy(NEW(Exit, heap->capacity), old, sizeof(Exit) * heap->size);
        release(old);
    }
    long k = heap->size++;
    for (; k && heap->exits[(k - 1) / 2].priority < exit.priority; k = (k - 1) / 2)
        heap->exits[k] = heap->exits[(k - 1) / 2];
    heap->exits[k] = exit;
}

static Exit pop(Heap *heap) {
    const Exit top = heap->exits[0], last = heap->exits[--heap->size];
    long k = 0;
    for (long child; (child = 2 * k + 1) < heap->size; k = child) {
        child += child + 1 < heap->size && heap->exits[child + 1].priority > heap->exits[child].priority;
        if (heap->exits[child].priority <= last.priority) break;
        heap->exits[k] = heap->exits[child];
    }
    heap->exits[k] = last;
    return top;
}

/* How far the jump s moves along the jump r, and whether it is the same or its reverse. */
typedef struct { double length; int is_parallel; } Overlap;

static Overlap overlap(const Process *process, int r, int s) {
    const int *own = process->change + r * process->species, *other = process->change + s * process->species;
    double product = 0, length = 0, own_length = 0;
    for (int i = 0; i < process->species; i++) {
        product += (double)own[i] * other[i];
        length += (double)other[i] * other[i];
        own_length += (double)own[i] * own[i];
    }
    return (Overlap){product, length == own_length && fabs(product) == length};
}

/* A guess at P(after)/P(before) across a jump, from the propensities on either side: what moves along the jump over
   what moves back. It is exact for a chain of births and deaths, and only sets the order in which states are tried. */
static double probability_ratio(int jumps, const Overlap *with, const double *before, const double *after) {
    double along = 0, against = 0, same = 0, opposite = 0;
    for (int s = 0; s < jumps; s++)
        if (with[s].length > 0) {
            along += with[s].length * before[s];
            same += with[s].is_parallel * before[s];
        } else {
            against -= with[s].length * after[s];
            opposite += with[s].is_parallel * after[s];
        }
    return fmin(1, fmin(along / against, same / opposite));
}

/* A best-first search. It appends to the `count` states until there are `capacity` or no flux above exp(log_least)
   leaves them, and returns the new count. `log_times` is the occupation time at the edge, and −infinity inside.
   The guesses get worse with each step from the old states, so each lowers the priority by `step_cost`. */
EXPORT(int, add_states, const Process *process, int count, int capacity,
       int64_t *states LENGTH(capacity * process->species), const double *log_times LENGTH(count), double log_least,
       double step_cost) {
    OPEN_ARENA(0);
    const int species = process->species, jumps = process->jumps;
    Table table = new_table(species, states, count, capacity);
    Heap heap = {NEW(Exit, 64), 0, 64};
    double *tape = new_tape(process), *before = NEW(double, jumps), *after = NEW(double, jumps);
    int64_t *next = NEW(int64_t, species);
    Overlap **overlaps = ZEROS(Overlap *, jumps); /* a row for each jump that is taken */
    for (int n = 0; n < count; n++)
        for (int r = 0; r < jumps && log_times[n] > -INFINITY; r++) {
            const double log_flux = log_times[n] + log(propensity(process, r, states + (long)n * species, tape));
            if (log_flux > log_least) push(&heap, (Exit){log_flux, log_flux, n, r});
        }
    while (heap.size && count < capacity) {
        const Exit exit = pop(&heap);
        const int64_t *from = states + (long)exit.row * species;
        jump_from(process, from, exit.jump, next);
        int *slot = slot_of(&table, next);
        if (*slot != OUTSIDE || is_absorbing(process, next)) continue;
        memcpy(states + (long)count * species, next, sizeof(int64_t) * species);
        *slot = count;
        all_propensities(process, from, tape, before);
        all_propensities(process, next, tape, after);
        if (!overlaps[exit.jump]) {
            overlaps[exit.jump] = NEW(Overlap, jumps);
            for (int s = 0; s < jumps; s++) overlaps[exit.jump][s] = overlap(process, exit.jump, s);
        }
        const double ratio = probability_ratio(jumps, overlaps[exit.jump], before, after);
        const double log_time = exit.log_flux + log(ratio / before[exit.jump]);
        for (int r = 0; r < jumps; r++) {
            jump_from(process, states + (long)count * species, r, next);
            if (!(after[r] > 0) || *slot_of(&table, next) != OUTSIDE) continue;
            const double log_flux = log_time + log(after[r]), penalty = exit.log_flux - exit.priority + step_cost;
            if (log_flux > log_least) push(&heap, (Exit){log_flux - penalty, log_flux, count, r});
        }
        count++;
    }
    return count;
}
