/* Gillespie's direct method (1977), with Gibson and Bruck's dependency graph (2000), for stochastic/process.py.

   Propensities that read the time are thinned (Lewis and Shedler, 1979): jumps are proposed at a rate that bounds them
   over a window of time, and accepted in proportion to the true one. The bounds are from interval arithmetic, so the
   method is exact. A window ends wherever an input switches or an event is due. */
#include <limits.h>

#include "stepper.h"

/* A window is cut so that a few proposals fall between the bounds, where the true propensity must be worked out. */
#define FEW_TESTS 4
#define WINDOW_COST 4 /* in jumps, as are the next */
#define SETTLING_COST 10
#define END_OF_TIME 1e300

State new_state(const Process *process) {
    const int jumps = process->jumps, length = process->is_driven ? process->tape_length : 0;
    return (State){
        .memory = NEW(double, process->timeline.memory), .counts = NEW(int64_t, process->species),
        .rates = NEW(double, jumps), .sums = NEW(double, jumps), .least = NEW(double, jumps), .tape = new_tape(process),
        .position = NEW(double, process->species), .range = NEW(Range, length), .scratch = NEW(Range, length),
        .stops = 1,
    };
}

void restart(const Process *process, State *state, double time, const int64_t *counts, const double *memory) {
    if (process->is_driven) copy_counts(process, state->counts, counts);
    else start_at(process, state, counts);
    copy(process->timeline.memory, memory, state->memory);
    state->time = state->window_end = state->next_switch = time;
    state->next = NAN;
    state->end = RUNNING;
    state->is_unsettled = 1;
    state->span = 1;
    state->tests = 0;
}

double bound_propensity(const Process *process, State *state, int r) {
    const double factor = counting_factor(process, r, state->counts);
    Range *range = state->range;
    for (int k = process->program.start[r]; factor && k < process->program.start[r + 1]; k++) {
        const int s = process->program.item[k], *step = process->steps + 3 * s;
        if (step[0] == SPECIES) range[s].low = range[s].high = state->counts[step[1]] * process->unit[step[1]];
        else range[s] = range_step(step[0], range[step[1]], range[step[2]]);
    }
    const Range law = factor ? range[process->root[r]] : (Range){0, 0};
    const double times = process->is_counted[r] ? factor : process->volume;
    state->least[r] = law.low < 0 ? 0 : times * law.low;
    return law.high < 0 ? 0 : times * law.high;
}

/* Begins a window at the present time, and works out all the propensities for it. */
static void open_window(const Process *process, Stream *stream, State *state) {
    const Timeline *line = &process->timeline;
    const double t = state->time, due = next_due(line, state->memory), adjacent = nextafter(t, INFINITY);
    if (state->tests > 4 * FEW_TESTS) state->span /= 2;
    double end = fmin(fmax(fmin(t + state->span, END_OF_TIME), adjacent), due);
    if (!(t < state->next_switch && state->next_switch < INFINITY))
        state->next_switch =
            next_switch(line->steps, line->switches, state->tape, t, end, state->scratch, &stream->events);
    if (isnan(state->next_switch)) state->end = EXHAUSTED;
    end = fmin(end, state->next_switch);
    for (;;) {
        double gap = 0;
        stream->events -= WINDOW_COST;
        bound_program(line->steps, process->clock, state->tape, t, nextafter(end, t), state->range);
        for (int r = 0; r < process->jumps; r++) {
            update_rate(process, state, r, 1);
            if (process->is_timed[r]) gap += state->rates[r] - state->least[r];
        }
        const double tests = gap * (end - t);
        if (tests <= FEW_TESTS || end <= adjacent) {
            if (tests < FEW_TESTS / 4. && end >= t + state->span) state->span *= tests > 0 ? 2 : 16;
            break;
        }
        state->span = (end - t) / 4;
        end = fmax(t + state->span, adjacent);
    }
    state->ends_at_switch = end == due || end == state->next_switch;
    state->window_end = end < END_OF_TIME ? end : INFINITY;
    state->tests = 0;
    state->next = NAN;
}

/* Carries out the events that are due. True if any fired or was carried out. */
static int settle_state(const Process *process, Stream *stream, State *state) {
    Log log = {0};
    double *amounts = state->position;
    for (int i = 0; i < process->species; i++) amounts[i] = state->counts[i];
    const int outcome = settle(&process->timeline, stream, state->time, amounts, state->memory, state->tape, &log);
    for (int i = 0; i < process->species; i++) state->counts[i] = amounts[i];
    if (outcome != SETTLED) state->end = outcome == ENDLESS ? CASCADE : UNDEFINED;
    if (log.count) state->window_end = state->next_switch = state->time;
    if (process->timeline.events) stream->events -= SETTLING_COST * (1 + log.count);
    state->is_unsettled = 0;
    return log.count > 0;
}

/* Whether the proposal of jump r stands. `share` is uniform below its bound. */
static int is_accepted(const Process *process, State *state, int r, double share) {
    if (!process->is_timed[r] || share < state->least[r]) return 1;
    if (++state->tests > 4 * FEW_TESTS) state->window_end = state->time, state->ends_at_switch = 0;
    run_program(&process->timeline, process->clock, state->time, NULL, NULL, state->memory, state->tape);
    const double rate = propensity(process, r, state->counts, state->tape);
    if (isnan(rate)) state->end = UNDEFINED;
    return share < rate;
}

static inline void check_stops(const Process *process, State *state) {
    if (state->end != RUNNING || !state->stops) return;
    if (process->target >= 0 && state->tape[process->target] != 0) state->end = REACHED;
    else if (is_lost(process, state->counts)) state->end = ABSORBED;
}

/* `is_driven` is a constant, so that a constant model has a loop of its own. */
static inline __attribute__((always_inline)) int run(const Process *process, Stream *stream, State *state, double until,
                                                     long jumps, int is_driven) {
    const Timeline *line = &process->timeline;
    for (int is_new_window = 0;;) {
        if (state->is_unsettled) {
            jumps -= settle_state(process, stream, state);
            check_stops(process, state);
        }
        if (state->end != RUNNING) return state->end;
        if (jumps <= 0) return PAUSED;
        if (is_driven && state->time >= state->window_end) {
            open_window(process, stream, state);
            is_new_window = 1;
            continue;
        }
        const double total = total_rate(process, state);
        if (!(total < INFINITY)) {
            if (!is_driven || is_new_window) return UNDEFINED;
            state->window_end = state->time; /* the bounds may be finite in a shorter one */
            continue;
        }
        if (isnan(state->next)) {
            if (stream->events <= 0 && (total > 0 || is_driven) && state->time < until) return EXHAUSTED;
            state->next = total > 0 ? state->time - log(1 - uniform(stream)) / total : INFINITY;
            if (is_driven && process->mixed.watched.count) {
                const double found = next_switch(line->steps, process->mixed, state->tape, state->time,
                                                 fmin(state->next, state->window_end), state->scratch, &stream->events);
                if (isnan(found)) return state->end = EXHAUSTED;
                if (found < INFINITY) state->window_end = found, state->ends_at_switch = 1;
            }
        }
        if (is_driven && state->window_end <= fmin(state->next, fmin(until, END_OF_TIME))) {
            state->time = state->window_end;
            state->is_unsettled = state->ends_at_switch;
            continue;
        }
        if (state->next >= until) {
            if (until == INFINITY) return FROZEN;
            state->time = fmax(state->time, until);
            return RUNNING;
        }
        state->time = state->next;
        state->next = NAN;
        stream->events--;
        const double share = uniform(stream) * total;
        const int r = choose_jump(process, state, share);
        if (is_driven && !is_accepted(process, state, r, share - (r ? state->sums[r - 1] : 0))) continue;
        make_jump(process, state, r, is_driven);
        is_new_window = 0;
        jumps--;
        if (process->is_guarded[r]) {
            run_program(line, process->guards, state->time, state->counts, NULL, state->memory, state->tape);
            if ((state->is_unsettled = has_news(line, state->memory, state->tape))) continue;
        }
        check_stops(process, state);
    }
}

int advance(const Process *process, Stream *stream, State *state, double until, long jumps) {
    if (process->is_driven) return run(process, stream, state, until, jumps, 1);
    return run(process, stream, state, until, jumps, 0);
}

/* Writes the state at each of the rising `times`, up to the first that is absorbing, and how many those are. */
EXPORT(int, trajectory, const Process *process, Stream *stream, double time,
       const int64_t *start LENGTH(process->species), const double *memory LENGTH(process->timeline.memory), int count,
       const double *times LENGTH(count), int64_t *states LENGTH(count * process->species), int64_t *written LENGTH(1)) {
    OPEN_ARENA(0);
    State state = new_state(process);
    restart(process, &state, time, start, memory);
    state.stops = 0;
    for (*written = 0; *written < count;) {
        const int end = advance(process, stream, &state, times[*written], LONG_MAX);
        if (end != RUNNING && end != FROZEN) return end;
        copy_counts(process, states + (*written)++ * process->species, state.counts);
        if (is_absorbing(process, state.counts)) return ABSORBED;
    }
    return RUNNING;
}

/* Advances each run's time, counts and memory in place, and writes them down at each of the rising `times`. */
EXPORT(void, simulate, const Process *process, Stream *stream, int runs, double *time LENGTH(runs),
       int64_t *last LENGTH(runs * process->species), double *memory LENGTH(runs * process->timeline.memory),
       int count, const double *times LENGTH(count), int64_t *counts LENGTH(runs * count * process->species),
       double *variables LENGTH(runs * count * process->timeline.variable_count), int64_t *ends LENGTH(runs)) {
    OPEN_ARENA();
    const Timeline *line = &process->timeline;
    State state = new_state(process);
    for (long n = 0; n < runs; n++) {
        restart(process, &state, time[n], last + n * process->species, memory + n * line->memory);
        ends[n] = RUNNING;
        for (long k = 0; k < count; k++) {
            if (ends[n] == RUNNING) ends[n] = advance(process, stream, &state, times[k], LONG_MAX);
            copy_counts(process, counts + (n * count + k) * process->species, state.counts);
            copy(line->variable_count, state.memory, variables + (n * count + k) * line->variable_count);
        }
        time[n] = state.time;
        copy_counts(process, last + n * process->species, state.counts);
        copy(line->memory, state.memory, memory + n * line->memory);
    }
}
