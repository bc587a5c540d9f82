/* A finite set of states of a jump process: where its jumps lead, and which states to add to it next. */
#include "process.h"

enum { OUTSIDE = -1, DEAD = -2 };

void propensities(const Process *process, int count, const int64_t *states, double *result) {
    double *tape = new_tape(process);
    for (long n = 0; n < count; n++)
        for (int r = 0; r < process->jumps; r++)
            result[n * process->jumps + r] = propensity(process, r, states + n * process->species, tape);
    free(tape);
}

/* A hash table from counts to their row in `states`, with open addressing. */
typedef struct { int species, *rows; uint64_t mask; const int64_t *states; } Table;

static int *slot_of(const Table *table, const int64_t *counts) {
    uint64_t hash = 0;
    for (int i = 0; i < table->species; i++) hash = (hash + counts[i]) * 0x9E3779B97F4A7C15u, hash ^= hash >> 32;
    for (;; hash++) {
        int *slot = table->rows + (hash & table->mask);
        if (*slot == OUTSIDE || !memcmp(table->states + (long)*slot * table->species, counts, sizeof(int64_t) * table->species))
            return slot;
    }
}

static Table new_table(int species, const int64_t *states, int count, int capacity) {
    uint64_t size = 4;
    while (size < 2 * (uint64_t)capacity) size *= 2;
    Table table = {species, memset(malloc(sizeof(int) * size), OUTSIDE, sizeof(int) * size), size - 1, states};
    for (long n = 0; n < count; n++) *slot_of(&table, states + n * species) = n;
    return table;
}

static void jump_from(const Process *process, const int64_t *counts, int r, int64_t *after) {
    for (int i = 0; i < process->species; i++) after[i] = counts[i] + process->change[r * process->species + i];
}

/* targets (count, jumps): the row that each jump leads to, or OUTSIDE, or DEAD. */
void link_states(const Process *process, int count, const int64_t *states, int *targets) {
    Table table = new_table(process->species, states, count, count);
    int64_t after[process->species];
    for (long n = 0; n < count; n++)
        for (int r = 0; r < process->jumps; r++) {
            jump_from(process, states + n * process->species, r, after);
            targets[n * process->jumps + r] = has_died(process, after) ? DEAD : *slot_of(&table, after);
        }
    free(table.rows);
}

/* Jumps out of the set, in a binary heap with the highest priority on top. */
typedef struct { double priority, log_flux; int row, jump; } Exit;
typedef struct { Exit *exits; long size, capacity; } Heap;

static void push(Heap *heap, Exit exit) {
    if (heap->size == heap->capacity) heap->exits = realloc(heap->exits, sizeof(Exit) * (heap->capacity = 2 * heap->capacity + 64));
    long k = heap->size++;
    for (; k && heap->exits[(k - 1) / 2].priority < exit.priority; k = (k - 1) / 2) heap->exits[k] = heap->exits[(k - 1) / 2];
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

/* A guess at P(after)/P(before) across jump r, from the propensities on either side: what moves along the jump over
   what moves back. It is exact for a chain of births and deaths, and only sets the order in which states are tried. */
static double probability_ratio(const Process *process, int r, const double *before, const double *after) {
    const int *own = process->change + r * process->species;
    double along = 0, against = 0, same = 0, opposite = 0;
    for (int s = 0; s < process->jumps; s++) {
        const int *other = process->change + s * process->species;
        double overlap = 0, length = 0, own_length = 0;
        for (int i = 0; i < process->species; i++)
            overlap += (double)own[i] * other[i], length += (double)other[i] * other[i], own_length += (double)own[i] * own[i];
        const int is_parallel = length == own_length && fabs(overlap) == length;
        if (overlap > 0) along += overlap * before[s], same += is_parallel * before[s];
        else against -= overlap * after[s], opposite += is_parallel * after[s];
    }
    return fmin(1, fmin(along / against, same / opposite));
}

/* Appends to the `count` states, most visited first, until there are `capacity` or no flux above exp(log_least) leaves
   them. `log_times` is the time spent in each state at the edge, and −infinity for the rest. Returns the new count.
   The guesses get worse with each step from the old states, so each lowers the priority by `step_cost`. */
int add_states(const Process *process, int count, int capacity, int64_t *states, const double *log_times, double log_least,
               double step_cost) {
    const int species = process->species, jumps = process->jumps;
    Table table = new_table(species, states, count, capacity);
    Heap heap = {NULL, 0, 0};
    double *tape = new_tape(process), before[jumps], after[jumps];
    int64_t next[species];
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
        if (*slot != OUTSIDE || has_died(process, next)) continue;
        memcpy(states + (long)count * species, next, sizeof next);
        *slot = count;
        for (int r = 0; r < jumps; r++) before[r] = propensity(process, r, from, tape), after[r] = propensity(process, r, next, tape);
        const double log_time = exit.log_flux + log(probability_ratio(process, exit.jump, before, after) / before[exit.jump]);
        for (int r = 0; r < jumps; r++) {
            const double log_flux = log_time + log(after[r]), doubt = exit.log_flux - exit.priority + step_cost;
            if (log_flux > log_least) push(&heap, (Exit){log_flux - doubt, log_flux, count, r});
        }
        count++;
    }
    free(heap.exits), free(table.rows), free(tape);
    return count;
}
