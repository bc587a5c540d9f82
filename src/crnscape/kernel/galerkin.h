/* The action of a piecewise polynomial path, to second order. escapes/mesh.py is the Python side.

   On an element of duration h = exp(η), u is a polynomial in s ∈ [0, 1], and x = y/(1 + crowding·y) with y =
   origin·exp(u): see escapes/mesh.py. The unknowns z are, element after element: u at its left end (d), η (1), and the
   coefficients of its bubbles ((degree − 1)·d); then u at the end of the path.

   The work is done on batches of LANE_COUNT elements, the last of which is filled up with copies. Within a batch an
   element's unknowns are in the order in which they are eliminated: bubbles, η, left end, right end. Its matrix is a
   lower triangle, row after row. */
#ifndef GALERKIN_H
#define GALERKIN_H
#include "lanes.h"

enum { MAX_DEGREE = 6, MAX_NODES = MAX_DEGREE + 2 };

/* Polynomials of one degree (1 − s, the bubbles, s), with Gauss's rule on degree + 2 nodes. */
STRUCT(Rule,
    int degree;
    const double *value LENGTH((degree + 2) * (degree + 1)), *slope LENGTH((degree + 2) * (degree + 1));
    const double *weight LENGTH(degree + 2);
    const double *knots LENGTH(degree + 1);                       /* the points of interpolation */
    const double *from_knots LENGTH((degree + 1) * (degree + 1)); /* from the values there to the coefficients */
);

/* What is the same for all the paths on one mesh. */
typedef struct {
    const Network *net;
    const double *origin, *crowding;
    int d, degree, nodes, elements, batches;
    int timed;                 /* whether the durations are held */
    int stride, unknowns;      /* of z: for each element, and in all */
    int inner, order, entries; /* of an element: its bubbles and η, all its unknowns, and the size of its matrix */
    int *place;                /* (order): where each of those is in z, from the element's start */
    Vec value[MAX_DEGREE + 1][MAX_NODES], slope[MAX_DEGREE + 1][MAX_NODES], weight[MAX_NODES];
    Vec *scratch;
    double scale;        /* about the action */
    double softness;     /* 0, or a slip δu in one element costs δu²/(2·softness): see galerkin.c */
    double floor;        /* an action that is too small to matter */
    const double *trace; /* (d): the u below which an amount is too small to matter */
    double work;         /* arithmetic operations so far, roughly */
} Mesh;

/* One path on the mesh. */
typedef struct {
    double *z, action;
    double slips; /* the part of the action that is paid for slipping, on a soft mesh */
    Vec *p;     /* (batches, nodes, d) */
    Vec *terms; /* (batches, nodes, 2): the node's share of ∫L dt and of ∫H dt. The second is 0 if `timed`. */
    Vec *spans; /* (batches): the most e-folds through which an amount that matters moves, up and down */
} Path;

/* The derivatives of the action at a path. */
typedef struct {
    double *gradient; /* (unknowns) */
    Vec *matrix;      /* (batches, entries) */
    Vec *linear;      /* (batches, nodes, linear_size): how the momentum at a node responds to a change of the path */
    Vec *slides;      /* (batches, d + 1): how far a change of an element's left end moves it along the path, in
                         durations, and the stiffness of such a move if all else stood still */
    double traffic;   /* ∫ Σ a_r |ν_r·p| dt, the size of the terms that cancel in H */
} Expansion;

static inline int linear_size(int d) { return 2 * d * d + 2 * d + 1; }
static inline long row_start(long row) { return row * (row + 1) / 2; }

long scratch_size(const Network *net, int degree);
void evaluate_path(Mesh *mesh, Path *path, Expansion *expansion, double theta);
void momentum_change(Mesh *mesh, const Expansion *expansion, const double *change, Vec *dp);
void force_of_momenta(Mesh *mesh, const Expansion *expansion, const Vec *dp, double *force);

/* An element's unknowns from a vector in the layout of z. */
INLINE void gather(const Mesh *mesh, int batch, const double *z, Vec *local) {
    const double *from[LANE_COUNT];
    EACH_LANE {
        const long element = batch * LANE_COUNT + lane;
        from[lane] = z + (element < mesh->elements ? element : mesh->elements - 1) * mesh->stride;
    }
    for (int r = 0; r < mesh->order; r++) {
        const int k = mesh->place[r];
        local[r] = (Vec){from[0][k], from[1][k], from[2][k], from[3][k]};
    }
}

static inline int lanes_used(const Mesh *mesh, int batch) {
    const int left = mesh->elements - batch * LANE_COUNT;
    return left < LANE_COUNT ? left : LANE_COUNT;
}

/* Adds the rows from `first` to `last` of each element to a vector in the layout of z. */
INLINE void scatter(const Mesh *mesh, int batch, const Vec *local, int first, int last, double *z) {
    for (int lane = 0; lane < lanes_used(mesh, batch); lane++) {
        double *to = z + (long)(batch * LANE_COUNT + lane) * mesh->stride;
        for (int r = first; r < last; r++) to[mesh->place[r]] += local[r][lane];
    }
}

#endif
