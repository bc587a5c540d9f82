/* Interval arithmetic on the tape. switches.h says what for, and switches.py is the Python side. */
#include "switches.h"

#define PI 3.14159265358979323846

static const Range ANYTHING = {-INFINITY, INFINITY};

/* For an operation that is monotone in each operand. */
static Range at_corners(int op, Range a, Range b) {
    const double first = tape_step(op, a.low, b.low);
    const double last = tape_step(op, a.high, b.high);
    const double others[3] = {last, tape_step(op, a.low, b.high), tape_step(op, a.high, b.low)};
    Range range = {first, first};
    for (int k = 0; k < 3; k++) {
        if (isnan(first) || isnan(others[k])) return ANYTHING;
        if (others[k] < range.low) range.low = others[k];
        if (others[k] > range.high) range.high = others[k];
    }
    return range;
}

static int holds_phase(Range a, double phase) { return phase + 2 * PI * ceil((a.low - phase) / (2 * PI)) <= a.high; }

Range any_range_step(int op, Range a, Range b) {
    if (a.low == a.high && b.low == b.high) {
        const double value = tape_step(op, a.low, b.low);
        return isnan(value) ? ANYTHING : (Range){value, value};
    }
    if (op == SIN || op == COS) {
        const double peak = op == SIN ? PI / 2 : 0;
        if (!(a.high - a.low < 2 * PI)) return (Range){-1, 1};
        const double first = tape_step(op, a.low, 0), last = tape_step(op, a.high, 0);
        const double low = holds_phase(a, peak + PI) ? -1 : fmin(first, last);
        return (Range){low, holds_phase(a, peak) ? 1 : fmax(first, last)};
    }
    if (op == DIVIDE && b.low <= 0 && b.high >= 0 && (a.low != 0 || a.high != 0))
        return b.low == 0 && a.low >= 0 ? (Range){a.low / b.high, INFINITY} : ANYTHING;
    if (op == POWER && a.low < 0 && (b.low != b.high || a.high >= 0)) { /* it may turn, or have a pole, at 0 */
        if (b.low != b.high || b.low < 0) return ANYTHING;
        const Range ends = at_corners(op, b.low == floor(b.low) ? a : (Range){0, a.high}, b);
        return (Range){fmin(ends.low, 0), ends.high};
    }
    return at_corners(op, a, b);
}

static int is_settled(Program watched, const Range *range) {
    for (int k = 0; k < watched.count; k++)
        if (range[watched.step[k]].low != range[watched.step[k]].high) return 0;
    return 1;
}

/* Whether a watched step differs between two times. */
static int differs(const int *steps, Switches switches, const double *tape, double one, double other, Range *range) {
    const Program watched = switches.watched;
    double before[watched.count];
    bound_program(steps, switches.needed, tape, one, one, range);
    for (int k = 0; k < watched.count; k++) before[k] = range[watched.step[k]].low;
    bound_program(steps, switches.needed, tape, other, other, range);
    for (int k = 0; k < watched.count; k++)
        if (range[watched.step[k]].low != before[k]) return 1;
    return 0;
}

/* It moves on by spans over which the bounds prove that nothing switches, down to that between two adjacent numbers. */
double next_switch(const int *steps, Switches switches, const double *tape, double begin, double end, Range *range,
                   double *work) {
    if (!switches.watched.count) return INFINITY;
    end = fmin(end, 1e300);
    for (double t = begin, span = end - begin; t < end;) {
        if (--*work < 0) return NAN;
        const double adjacent = nextafter(t, INFINITY), to = fmax(fmin(t + span, end), adjacent);
        bound_program(steps, switches.needed, tape, t, to, range);
        if (!is_settled(switches.watched, range)) {
            if (to > adjacent) { /* a span that dwarfs the time itself is cut by decades */
                span = span > 1e3 * (fabs(t) + 1) ? sqrt(span) * sqrt(fabs(t) + 1) : span / 4;
                continue;
            }
            if (differs(steps, switches, tape, t, to, range)) return to;
        }
        span = 2 * (to - t);
        t = to;
    }
    return INFINITY;
}

/* Writes up to `most` switches, and returns how many, or −1 if the work ran out. */
EXPORT(int, find_switches, int length, const int *steps LENGTH(3 * length), const double *values LENGTH(length),
       const Switches *switches, double begin, double end, double work, int most, double *times LENGTH(most)) {
    OPEN_ARENA(0);
    Range *range = NEW(Range, length);
    int count = 0;
    while (count < most && (begin = next_switch(steps, *switches, values, begin, end, range, &work)) < INFINITY)
        times[count++] = begin;
    return isnan(begin) ? -1 : count;
}

EXPORT(void, find_bounds, int length, const int *steps LENGTH(3 * length), const double *values LENGTH(length),
       const Program *program, double begin, double end, double *range LENGTH(2 * length)) {
    (void)length;
    bound_program(steps, *program, values, begin, end, (Range *)range);
}
