/* Nested dissection by planes, and the shape of each front. dissection.h has the terms. */
#include "dissection.h"

#define LEAF 16         /* states that are not cut further: smaller fronts cost more to manage than they save */
#define LEAF_ON_LINE 4  /* but along one axis most of a dense front would be waste */
#define SHORT_LIST 48   /* up to here insertion sorts quicker than qsort */

/* `extent` is (states, 2, axes): where a state lies along each axis, and the furthest that a neighbour of it does. */
typedef struct { int axes, *extent, *tally, *spare; } Geometry;
typedef struct { int low, high; } Range;

/* The cut with the smallest separator for the states that it parts: those with position ≤ cut < reach.
   `ranges` hold the states along each axis, and are narrowed to fit. */
static int best_cut(const Geometry *g, const int *states, int count, Range *ranges, int *best_axis, int *cut) {
    const int axes = g->axes;
    long start[axes], bins = 0; /* each bin counts the states at a position, and then those that reach just so far */
    for (int axis = 0; axis < axes; axis++) {
        start[axis] = bins - 2L * ranges[axis].low;
        bins += 2L * (ranges[axis].high - ranges[axis].low + 1);
    }
    int *restrict tally = memset(g->tally, 0, sizeof(int) * bins);
    for (int k = 0; k < count; k++) {
        const int *position = g->extent + 2L * axes * states[k], *reach = position + axes;
        for (int axis = 0; axis < axes; axis++) {
            tally[start[axis] + 2 * position[axis]]++;
            tally[start[axis] + 2 * (reach[axis] < ranges[axis].high ? reach[axis] : ranges[axis].high) + 1]++;
        }
    }
    double separator = 1, parted = 0;
    for (int axis = 0; axis < axes; axis++) {
        Range *range = ranges + axis;
        while (!tally[start[axis] + 2 * range->low]) range->low++;
        while (!tally[start[axis] + 2 * range->high]) range->high--;
        for (int x = range->low, up_to = 0, left = 0; x < range->high; x++) {
            up_to += tally[start[axis] + 2 * x];
            left += tally[start[axis] + 2 * x + 1];
            const double between = up_to - left + 0.5, pairs = (double)left * (count - up_to);
            if (between * parted >= separator * pairs) continue;
            separator = between;
            parted = pairs;
            *best_axis = axis;
            *cut = x;
        }
    }
    return parted > 0;
}

static int dissect_range(Tree *tree, const Geometry *g, int first, int count, const Range *outer) {
    int *states = tree->order + first, axis = 0, cut = 0, left = 0, right = 0, between = 0;
    Front front = {.first = first, .pivots = count, .child = {-1, -1}};
    Range ranges[g->axes + 1];
    memcpy(ranges, outer, sizeof(Range) * g->axes);
    if (g->axes && count > (g->axes > 1 ? LEAF : LEAF_ON_LINE) && best_cut(g, states, count, ranges, &axis, &cut)) {
        for (int k = 0; k < count; k++) { /* each is written to three lists and counted in one, to spare a branch */
            const int state = states[k], *position = g->extent + 2L * g->axes * state + axis;
            const int is_right = *position > cut, is_left = position[g->axes] <= cut;
            states[left] = g->spare[right] = g->spare[count + between] = state;
            left += is_left;
            right += is_right;
            between += !(is_left | is_right);
        }
        memcpy(states + left, g->spare, sizeof(int) * right);
        memcpy(states + left + right, g->spare + count, sizeof(int) * between);
        front.first += left + right;
        front.pivots = between;
        const Range whole = ranges[axis];
        ranges[axis] = (Range){whole.low, cut};
        front.child[0] = dissect_range(tree, g, first, left, ranges);
        ranges[axis] = (Range){cut + 1, whole.high};
        front.child[1] = dissect_range(tree, g, first + left, right, ranges);
    }
    tree->front[tree->fronts] = front;
    return tree->fronts++;
}

/* By the earlier of their ends. Those are places until `find_borders` makes rows of them. */
static void sort_edges(Tree *tree, const int *from, const int *to, int *place) {
    for (int k = 0; k < tree->states; k++) place[tree->order[k]] = k;
    int *start = tree->edge_start = ZEROS(int, tree->states + 2);
    tree->edge = NEW(Edge, tree->edges);
    for (int e = 0; e < tree->edges; e++) start[2 + (place[from[e]] < place[to[e]] ? place[from[e]] : place[to[e]])]++;
    for (int k = 0; k < tree->states; k++) start[k + 2] += start[k + 1];
    for (int e = 0; e < tree->edges; e++) {
        const int a = place[from[e]], b = place[to[e]];
        tree->edge[start[1 + (a < b ? a : b)]++] = (Edge){e, a, b};
    }
}

static int rising(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

static void sort(int count, int *list) {
    if (count > SHORT_LIST) qsort(list, count, sizeof(int), rising);
    else for (int k = 1; k < count; k++) {
        int at = k, item = list[k];
        for (; at && list[at - 1] > item; at--) list[at] = list[at - 1];
        list[at] = item;
    }
}

/* Merges the rising `list` into the rising `all`, with which it has no item in common. Returns their count. */
static int merge(int *all, int count, const int *list, int more) {
    for (int i = count, j = more; j;) {
        const int is_old = i && all[i - 1] > list[j - 1];
        all[i + j - 1] = is_old ? all[i - 1] : list[j - 1];
        i -= is_old;
        j -= !is_old;
    }
    return count + more;
}

static void find_borders(Tree *tree, int *found, int *fresh) {
    int *seen_by = memset(NEW(int, tree->states), -1, sizeof(int) * tree->states), *row = NEW(int, tree->states);
    for (int f = 0; f < tree->fronts; f++) {
        Front *front = tree->front + f;
        const int end = front->first + front->pivots;
        Edge *edges = tree->edge + tree->edge_start[front->first], *no_edge = tree->edge + tree->edge_start[end];
        int count = 0, more = 0;
#define MEET(place) if ((place) >= end && seen_by[place] != f) seen_by[fresh[more++] = (place)] = f
        for (int c = 0; c < 2 && front->child[c] >= 0; c++, more = 0) {
            const Front *child = tree->front + front->child[c];
            for (int k = 0; k < child->borders; k++) MEET(child->border[k]);
            count = merge(found, count, fresh, more);
            front->work += child->work;
        }
        for (const Edge *edge = edges; edge < no_edge; edge++) {
            const int later = edge->from > edge->to ? edge->from : edge->to;
            MEET(later);
        }
        sort(more, fresh);
        count = front->borders = merge(found, count, fresh, more);
        front->border = memcpy(NEW(int, 2L * count), found, sizeof(int) * count);
        front->in_parent = front->border + count;

        for (int k = 0; k < front->pivots; k++) row[front->first + k] = k;
        for (int k = 0; k < count; k++) row[found[k]] = front->pivots + k;
        for (Edge *edge = edges; edge < no_edge; edge++) *edge = (Edge){edge->number, row[edge->from], row[edge->to]};
        for (int c = 0; c < 2 && front->child[c] >= 0; c++) {
            const Front *child = tree->front + front->child[c];
            for (int k = 0; k < child->borders; k++) child->in_parent[k] = row[child->border[k]];
        }

        const double p = front->pivots, b = count;
        front->offset = tree->entries;
        if (f + 1 < tree->fronts) tree->entries += p * (p + 2 * b + 1);
        tree->multiplications = front->work += p * (p * p + (p + b) * (b + 1));
        tree->largest_front = fmax(tree->largest_front, p + b);
    }
    release(seen_by);
    release(row);
}

/* `position` holds numbers from 0 to below `states`. The `last` distinct states of `aside` come last, in order. */
EXPORT(Tree *, dissect, int states, int axes, const int *position LENGTH(states * axes), int edges,
       const int *from LENGTH(edges), const int *to LENGTH(edges), int last, const int *aside LENGTH(last)) {
    OPEN_ARENA(NULL);
    Tree *tree = NEW(Tree, 1);
    *tree = (Tree){.states = states, .edges = edges, .last = last, .order = NEW(int, states)};
    tree->front = NEW(Front, 2L * states + 2);
    Geometry g = {axes, NEW(int, 2L * states * axes), NULL, ZEROS(int, 2L * states + 1)};
    Range *ranges = ZEROS(Range, axes);
    long bins = 0;
    for (long k = 0; k < states; k++)
        for (int axis = 0; axis < axes; axis++) {
            const int x = position[k * axes + axis];
            g.extent[2 * k * axes + axis] = g.extent[(2 * k + 1) * axes + axis] = x;
            if (x > ranges[axis].high) ranges[axis].high = x;
        }
    for (int axis = 0; axis < axes; axis++) bins += 2L * (ranges[axis].high + 1);
    g.tally = NEW(int, bins);
    for (int e = 0; e < edges; e++) {
        int *a = g.extent + 2L * axes * from[e], *b = g.extent + 2L * axes * to[e];
        for (int axis = 0; axis < axes; axis++) {
            a[axes + axis] = b[axis] > a[axes + axis] ? b[axis] : a[axes + axis];
            b[axes + axis] = a[axis] > b[axes + axis] ? a[axis] : b[axes + axis];
        }
    }
    for (int k = 0; k < last; k++) g.spare[tree->order[states - last + k] = aside[k]] = 1;
    for (int k = 0, place = 0; k < states; k++)
        if (!g.spare[k]) tree->order[place++] = k;
    const int root = dissect_range(tree, &g, 0, states - last, ranges);
    tree->front[tree->fronts++] = (Front){.first = states - last, .pivots = last, .child = {root, -1}};
    release(g.extent);
    release(g.tally);
    sort_edges(tree, from, to, g.spare);
    find_borders(tree, g.spare, g.spare + states);
    release(g.spare);
    tree->memory = keep_allocations();
    return tree;
}

EXPORT(void, free_tree, Tree *tree) { release_kept(tree->memory); }
