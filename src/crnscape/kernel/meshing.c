/* Laying a mesh along a route, and dividing its elements. escapes/refinement/meshing.py calls it.

   Both functions write a path in the layout of galerkin.h and return its number of elements. If that is more than the
   `capacity`, they write nothing, and the caller tries again with more room. */
#include "galerkin.h"

/* The largest ratio of neighbouring durations: beside a far longer element, a fast layer would go unseen. */
static const double GRADING = 6;
enum { GRADING_PASSES = 60 };

/* A new element: the stretch of an old one that starts at the fraction `begin`. */
typedef struct { int parent; double begin, width; } Piece;

/* Cuts each element into equal pieces, and then wherever it is much longer than a neighbour. The caller frees them. */
static Piece *graded(int elements, const double *durations, const double *counts, int *total) {
    int count = 0;
    for (int e = 0; e < elements; e++) count += counts[e] > 1 ? (int)counts[e] : 1;
    Piece *pieces = malloc(sizeof(Piece) * count);
    for (int e = 0, k = 0; e < elements; e++)
        for (int parts = counts[e] > 1 ? counts[e] : 1, m = 0; m < parts; m++) pieces[k++] = (Piece){e, (double)m / parts, 1. / parts};
    for (int pass = 0, before = 0; pass < GRADING_PASSES && count > before; pass++) {
        Piece *next = malloc(sizeof(Piece) * 2 * count);
        before = count, count = 0;
        for (const Piece *at = pieces; at < pieces + before; at++) {
            const double longest = durations[at->parent] * at->width / GRADING;
            const int left = at > pieces && longest > durations[at[-1].parent] * at[-1].width;
            const int right = at + 1 < pieces + before && longest > durations[at[1].parent] * at[1].width;
            const double first = at->width * (left && right ? 0.5 : left ? 0.25 : right ? 0.75 : 1);
            next[count++] = (Piece){at->parent, at->begin, first};
            if (left || right) next[count++] = (Piece){at->parent, at->begin + first, at->width - first};
        }
        free(pieces);
        pieces = next;
    }
    *total = count;
    return pieces;
}

static inline int place(int polynomial, int d) { return polynomial ? polynomial * d + 1 : 0; }

/* An element's unknowns from u at its knots (degree + 1, d). */
static void fit_element(const Rule *rule, int d, const double *values, double duration, double *z) {
    const int size = rule->degree + 1;
    for (int b = 0; b < size; b++)
        for (int i = 0; i < d; i++) {
            double sum = 0;
            for (int k = 0; k < size; k++) sum += rule->from_knots[b * size + k] * values[k * d + i];
            z[place(b, d) + i] = sum;
        }
    z[d] = log(duration);
}

/* u at the fraction s of an element. Bubble k is half the difference of the Legendre polynomials k + 1 and k − 1. */
static void element_at(int degree, int d, const double *z, double s, double *u) {
    double P[MAX_DEGREE + 1] = {1, 2 * s - 1};
    for (int i = 0; i < d; i++) u[i] = (1 - s) * z[i] + s * z[place(degree, d) + i];
    for (int k = 1; k < degree; k++) {
        P[k + 1] = ((2 * k + 1) * P[1] * P[k] - k * P[k - 1]) / (k + 1);
        for (int i = 0; i < d; i++) u[i] += (P[k + 1] - P[k - 1]) / 2 * z[place(k, d) + i];
    }
}

/* The path z of this `degree`, with each element cut into `counts` pieces, in the polynomials of `rule`. */
int divide_mesh(int d, int degree, int elements, const double *z, const double *counts, const Rule *rule, int capacity, double *result) {
    const long stride = degree * d + 1, new_stride = rule->degree * d + 1;
    double *durations = malloc(sizeof(double) * (elements + (MAX_DEGREE + 1) * d)), *values = durations + elements;
    for (int e = 0; e < elements; e++) durations[e] = exp(z[e * stride + d]);
    int total;
    Piece *pieces = graded(elements, durations, counts, &total);
    for (int e = 0; e < total && total <= capacity; e++) {
        const Piece piece = pieces[e];
        for (int k = 0; k <= rule->degree; k++)
            element_at(degree, d, z + piece.parent * stride, piece.begin + piece.width * rule->knots[k], values + k * d);
        fit_element(rule, d, values, durations[piece.parent] * piece.width, result + e * new_stride);
    }
    if (total <= capacity) memcpy(result + total * new_stride, z + elements * stride, sizeof(double) * d);
    free(pieces), free(durations);
    return total;
}

/* How a first mesh is laid. An element covers one unit of a measure that adds up the terms below. */
typedef struct {
    int points, modes;
    int trim_first, trim_last; /* whether the route's creep from or to that end is left to the end's own elements */
    int most;                  /* elements, before grading */
    double near;               /* where that creep begins, as a share of the route's extent in u, or of 1 */
    double per_route;          /* the measure of the whole length, at least */
    double per_fold;           /* of an e-fold of the amounts, at least */
    double per_speed;          /* of an e-fold of the speed */
} Layout;

static double distance(int d, const double *a, const double *b) {
    double most = 0;
    for (int i = 0; i < d; i++) most = fmax(most, fabs(a[i] - b[i]));
    return most;
}

/* Into how many pieces to cut an element so that it resolves the modes (decay, frequency) that ring at the ends.
   A smooth route needs none of this. But a path may be cheaper for swinging along such a mode, and on a mesh that
   cannot swing the smooth one would pass for a minimum. The bound keeps a very fast mode from flooding the mesh. */
static double pieces_per_turn(int count, const double *modes, double duration) {
    const double radians_per_piece = 3, dead_after = 30, most = 16;
    double pieces = 1;
    for (int m = 0; m < count; m++)
        if (duration * modes[2 * m] < dead_after) pieces = fmax(pieces, ceil(duration * modes[2 * m + 1] / radians_per_piece));
    return fmin(pieces, most);
}

/* A mesh along the route u(t), which has `points` rows and is overwritten. The last decades of a species that is
   `fading` cost next to nothing, and get fewer elements. */
int lay_mesh(int d, const Layout *layout, const double *t, double *u, const double *fading, const double *modes,
             const Rule *rule, int capacity, double *result) {
    int first = 0, last = layout->points - 1;
    const double *start = u, *end = u + (long)last * d;
    double extent = 0;
    for (long k = 0; k <= last; k++) extent = fmax(extent, distance(d, u + k * d, start));
    const double near = layout->near * fmin(extent, 1);
    while (layout->trim_first && first + 1 < last && distance(d, u + (first + 1L) * d, start) <= near) first++;
    while (layout->trim_last && first + 1 < last && distance(d, u + (last - 1L) * d, end) <= near) last--;
    memmove(u + (long)first * d, start, sizeof(double) * d), memmove(u + (long)last * d, end, sizeof(double) * d);
    t += first, u += (long)first * d;

    const int segments = last - first;
    double *measure = malloc(sizeof(double) * (2 * segments + 1 + 3 * (layout->most + 2) + (MAX_DEGREE + 1) * d));
    double *lengths = measure + segments + 1, *edges = lengths + segments, *durations = edges + layout->most + 2;
    double *counts = durations + layout->most + 2, *values = counts + layout->most + 2, length = 0;
    for (long k = 0; k < segments; k++) {
        double square = 0;
        for (int i = 0; i < d; i++) {
            const double to = u[(k + 1) * d + i], importance = fading[i] && to < 0 ? (1 + exp(to / 4)) / 2 : 1;
            const double step = (to - u[k * d + i]) * importance;
            square += step * step;
        }
        length += lengths[k] = sqrt(square) + 1e-300;
    }
    double last_change = measure[0] = 0;
    for (int k = 0; k < segments; k++) {
        const double ratio = k + 1 == segments ? 1 : lengths[k + 1] / lengths[k] * (t[k + 1] - t[k]) / (t[k + 2] - t[k + 1]);
        const double change = fmin(fabs(log(ratio)), 4) * layout->per_speed / 2; /* a jump in speed counts only so far */
        measure[k + 1] = measure[k] + lengths[k] * fmax(layout->per_route / length, layout->per_fold) + change + last_change;
        last_change = change;
    }
    const int wanted = fmin(measure[segments], layout->most) + 1;
    int elements = 0, total = 0;
    edges[0] = t[0];
    for (int e = 1, k = 0; e <= wanted; e++) {
        const double level = measure[segments] * e / wanted;
        while (k + 1 < segments && measure[k + 1] < level) k++;
        const double edge = e == wanted ? t[segments] : t[k] + (t[k + 1] - t[k]) * (level - measure[k]) / (measure[k + 1] - measure[k]);
        if (!(edge > edges[elements] && edge < INFINITY)) continue;
        durations[elements] = edge - edges[elements], counts[elements] = pieces_per_turn(layout->modes, modes, durations[elements]);
        edges[++elements] = edge;
    }
    Piece *pieces = elements ? graded(elements, durations, counts, &total) : NULL;
    const long stride = rule->degree * d + 1;
    for (long e = 0, k = 0; e < total && total <= capacity; e++) {
        const Piece piece = pieces[e];
        for (int m = 0; m <= rule->degree; m++) {
            const double time = edges[piece.parent] + durations[piece.parent] * (piece.begin + piece.width * rule->knots[m]);
            while (k + 1 < segments && t[k + 1] < time) k++;
            const double s = t[k + 1] > t[k] ? fmin(fmax((time - t[k]) / (t[k + 1] - t[k]), 0), 1) : 0;
            for (int i = 0; i < d; i++) values[m * d + i] = (1 - s) * u[k * d + i] + s * u[(k + 1) * d + i];
        }
        fit_element(rule, d, values, durations[piece.parent] * piece.width, result + e * stride);
    }
    if (total && total <= capacity) memcpy(result, u, sizeof(double) * d), memcpy(result + total * stride, u + (long)segments * d, sizeof(double) * d);
    free(pieces), free(measure);
    return total;
}
