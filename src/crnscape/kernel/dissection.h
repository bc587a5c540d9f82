/* The elimination tree of a sparse Markov chain, which dissection.c makes and elimination.c follows.

   Nested dissection (George, 1973) cuts the states in two by a separator, again and again. Each separator, and each
   small rest, is a front (Duff and Reid, 1983): a dense matrix on its own states, the pivots, and on the later states
   that they are joined to, the border. A state's place is its number in the order of elimination. */
#ifndef DISSECTION_H
#define DISSECTION_H
#include "kernel.h"

typedef struct {
    int first, pivots, borders; /* the pivots are the places from `first` on */
    int child[2];               /* or −1 */
    int *border, *in_parent;    /* the border's rising places, and their rows in the parent's front */
    long offset;                /* in the factors */
    double work;                /* multiplications, with those of all its descendants */
} Front;

/* A jump: its number, and its ends as rows of the front that has the earlier one as a pivot. */
typedef struct { int number, from, to; } Edge;

STRUCT(Tree,
    int states, edges, fronts, last;       /* the last front has the `last` states that were set aside, and no border */
    long entries;                          /* of the factors, without that front */
    double multiplications, largest_front; /* in one elimination, and the side of the largest dense matrix */
    int *order, *edge_start;               /* the state at each place, and its first edge to or from a later one */
    Edge *edge;
    Front *front;                          /* children before their parents */
    struct Allocation *memory;
);

#endif
