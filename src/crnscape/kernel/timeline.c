/* Events. timeline.h has the interface. */
#include "timeline.h"

#define LONGEST_CASCADE 10000 /* events at one moment */
#define MOST_COUNTS 1e15
#define WHOLE 1e-12           /* a value that is as near as this share of itself to a whole number is one */

#define EVENT(e) ((const Event *)line->table + (e))
#define ROWS(type, lists, e) ((const type *)((lists).item + (lists).start[e]))
#define ROW_COUNT(lists, e) (((lists).start[(e) + 1] - (lists).start[e]) / 3)
#define EACH_SLOT(slot, e) \
    for (int left_ = EVENT(e)->slots, slot = EVENT(e)->first_slot; left_--; slot += 1 + ROW_COUNT(line->assignments, e))

/* Makes the new amounts whole, and keeps their means. stochastic/schedule.py has the same as a transition law.

   Each molecule of a species that is assigned goes to a new value with the chance that is its share in it. What is
   left is rounded at random, with one number for all the species, so that a whole sum of them stays as it is. */
static void make_whole(const Timeline *line, int e, Stream *stream, const double *amounts, const double *tape,
                       double *values) {
    const Assignment *assignments = ROWS(Assignment, line->assignments, e);
    const Share *shares = ROWS(Share, line->shares, e);
    double left = 0, chance_left = 0;
    for (int k = 0; k < ROW_COUNT(line->shares, e); k++) {
        const int source = shares[k].source, target = assignments[shares[k].assignment].target;
        if (!k || source != shares[k - 1].source) left = amounts[source], chance_left = 1;
        const double share = tape[shares[k].step] * line->unit[source] / line->unit[target];
        const double chance = source == target && share > 1 ? share - floor(share) : share;
        if (!(chance > 0 && chance <= chance_left + WHOLE)) continue;
        const double taken = binomial(stream, left, chance > chance_left - WHOLE ? 1 : chance / chance_left);
        values[shares[k].assignment] += taken - chance * amounts[source];
        left -= taken;
        chance_left = share > 1 ? 0 : chance_left - chance;
    }
    double carried = uniform(stream);
    for (int a = 0; a < ROW_COUNT(line->assignments, e); a++) {
        if (assignments[a].target >= line->species) continue;
        const double size = 1 + fabs(values[a]) + amounts[assignments[a].target];
        if (fabs(values[a] - round(values[a])) <= WHOLE * size) values[a] = round(values[a]);
        carried += values[a] - floor(values[a]);
        values[a] = floor(values[a]) + floor(carried);
        carried -= floor(carried);
    }
}

/* The new values of the late assignments, or of the others. False if one is not finite. */
static int work_out(const Timeline *line, int e, int late, Stream *stream, const double *amounts, const double *tape,
                    double *values) {
    const Assignment *assignments = ROWS(Assignment, line->assignments, e);
    for (int a = 0; a < ROW_COUNT(line->assignments, e); a++) {
        if (assignments[a].is_late != late) continue;
        const int is_species = assignments[a].target < line->species;
        values[a] = tape[assignments[a].step] / (is_species ? line->unit[assignments[a].target] : 1);
        if (!(fabs(values[a]) < (is_species && stream ? MOST_COUNTS : INFINITY))) return 0;
    }
    if (stream && !late) make_whole(line, e, stream, amounts, tape, values);
    return 1;
}

static void note(const Timeline *line, Log *log, int e, int slot, int is_done, const double *amounts,
                 const double *memory) {
    if (log->count++ >= log->most) return;
    double *row = log->rows + (log->count - 1L) * (3 + line->species + line->variable_count);
    row[0] = e, row[1] = slot, row[2] = is_done;
    copy(line->species, amounts, row + 3);
    copy(line->variable_count, memory, row + 3 + line->species);
}

/* Fires the events whose triggers have turned true, and cancels those that do not persist. */
static int fire_events(const Timeline *line, Stream *stream, double time, const double *amounts, double *memory,
                       const double *tape, Log *log) {
    for (int e = 0; e < line->events; e++) {
        const Event *event = EVENT(e);
        const int is_true = tape[event->trigger] != 0, was_true = memory[line->variable_count + e];
        memory[line->variable_count + e] = is_true;
        if (was_true && !is_true && !event->is_persistent) EACH_SLOT(slot, e) memory[slot] = INFINITY;
        if (was_true || !is_true) continue;
        int empty = -1;
        EACH_SLOT(slot, e) if (empty < 0 && memory[slot] == INFINITY) empty = slot;
        if (empty < 0) return ENDLESS;
        memory[empty] = time + (event->delay < 0 ? 0 : tape[event->delay]);
        if (!(memory[empty] >= time)) return NOT_FINITE;
        if (event->uses_trigger_values && !work_out(line, e, 0, stream, amounts, tape, memory + empty + 1))
            return NOT_FINITE;
        note(line, log, e, empty, 0, amounts, memory);
    }
    return SETTLED;
}

/* The slot that is next of those that are due, or −1. Equal priorities are drawn by lot, if there is a stream. */
static int first_due(const Timeline *line, Stream *stream, double time, const double *memory, const double *tape,
                     int *event) {
    int first = -1, ties = 0;
    double highest = 0;
    for (int e = 0; e < line->events; e++)
        EACH_SLOT(slot, e) {
            if (memory[slot] > time) continue;
            const double priority = EVENT(e)->priority < 0 ? -INFINITY : tape[EVENT(e)->priority];
            if (first < 0 || priority > highest) ties = 1;
            else if (priority < highest || priority == -INFINITY || !stream || uniform(stream) * ++ties >= 1) continue;
            first = slot, highest = priority, *event = e;
        }
    return first;
}

int settle(const Timeline *line, Stream *stream, double time, double *amounts, double *memory, double *tape, Log *log) {
    for (int done = 0, e = 0; done < LONGEST_CASCADE; done++) {
        run_program(line, line->varying, time, NULL, amounts, memory, tape);
        const int outcome = fire_events(line, stream, time, amounts, memory, tape, log);
        const int slot = outcome == SETTLED ? first_due(line, stream, time, memory, tape, &e) : -1;
        if (slot < 0) return outcome;
        double *values = memory + slot + 1;
        if (!EVENT(e)->uses_trigger_values && !work_out(line, e, 0, stream, amounts, tape, values)) return NOT_FINITE;
        if (!work_out(line, e, 1, stream, amounts, tape, values)) return NOT_FINITE;
        note(line, log, e, slot, 1, amounts, memory);
        memory[slot] = INFINITY;
        for (int a = 0; a < ROW_COUNT(line->assignments, e); a++) {
            const int target = ROWS(Assignment, line->assignments, e)[a].target;
            if (target < line->species) amounts[target] = fmax(values[a], 0);
            else memory[target - line->species] = values[a];
        }
    }
    return ENDLESS;
}

double next_due(const Timeline *line, const double *memory) {
    double first = INFINITY;
    for (int e = 0; e < line->events; e++) EACH_SLOT(slot, e) first = fmin(first, memory[slot]);
    return first;
}

/* `settle` for real amounts. It returns the rows of the log, or minus the reason for failing. `next` gets the next time
   up to `end` at which an input switches or an event is due, or infinity, or NaN if that took too much work. */
EXPORT(int, settle_amounts, const Timeline *line, double time, double end, double work,
       double *amounts LENGTH(line->species), double *memory LENGTH(line->memory), int most,
       double *rows LENGTH(most * (3 + line->species + line->variable_count)), double *next LENGTH(1)) {
    OPEN_ARENA(0);
    double *tape = NEW(double, line->tape_length);
    copy(line->tape_length, line->values, tape);
    Log log = {0, most, rows};
    const int outcome = settle(line, NULL, time, amounts, memory, tape, &log);
    if (outcome != SETTLED || log.count > most) return outcome == SETTLED ? -ENDLESS : -outcome;
    const double due = next_due(line, memory);
    *next = next_switch(line->steps, line->switches, tape, time, fmin(due, end), NEW(Range, line->tape_length), &work);
    if (due <= end && due < *next) *next = due;
    return log.count;
}
