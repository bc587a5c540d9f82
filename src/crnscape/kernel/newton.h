/* Newton's method for the action on one mesh, in three parts.

   direction.c    finds a step from the gradient and the Hessian, and tries no path.
   line_search.c  decides how much of a step to accept, and factorises nothing.
   newton.c       iterates, within limits that its caller sets. The mesh is changed only by escapes/meshing.py. */
#ifndef NEWTON_H
#define NEWTON_H
#include "cholesky.h"

/* The start of a path is held. So is its end, except in the coordinates that are `free`. */
STRUCT(Ends,
    int d;
    const double *sizes LENGTH(d); /* the amount that a unit of each coordinate stands for */
    const double *price LENGTH(d); /* a linear terminal penalty: the action gains price·x at the end */
    const int *free LENGTH(d);
    const int *fading LENGTH(d); /* whether it may fall through many decades */
    int timed;                   /* whether the durations of the elements are held too */
);

typedef struct {
    double *step;     /* (unknowns) */
    double decrement; /* what the quadratic model gains by it: half the square of the Newton decrement */
    double radius;    /* of the trust region */
    double shift;     /* the Levenberg shift of all unknowns */
    double damping;   /* a further shift of the log-durations */
    Expansion expansion;
    Matrix matrix; /* unmodified if the second variation is positive */
    Factor factor;
    /* Private to direction.c: */
    Expansion squares;
    Path copy;
    int has_squares, has_many_turns;
    double *shifts, *scaling, *spare; /* (unknowns) */
} Direction;

typedef struct {
    Path best, trial;
    double *move;       /* (unknowns) */
    Vec *dp, *expected; /* as Path.p */
} Search;

static inline long momenta_count(const Mesh *mesh) { return (long)mesh->batches * mesh->nodes * mesh->d; }

Path new_path(const Mesh *mesh);
void copy_path(const Mesh *mesh, const Path *from, Path *to);
void evaluate_objective(Mesh *mesh, const Ends *ends, Path *path, Expansion *expansion);

Direction new_direction(const Mesh *mesh, const Ends *ends, const double *z, double *gradient, double expected_gain);
int find_direction(Mesh *mesh, Direction *d, const Path *here, double goal);
void resize_region(const Mesh *mesh, Direction *d, double fraction);
void lower_shifts(Direction *d, double goal);
double step_norm(const Mesh *mesh, const Direction *d, const double *step);
int negative_curvature(Mesh *mesh, Direction *d, double *vector);

Search new_search(const Mesh *mesh);
void full_step(Mesh *mesh, const Ends *ends, Search *s, const Direction *d, Path *here);
double line_search(Mesh *mesh, const Ends *ends, Search *s, const Direction *d, Path *here);
int two_sided_search(Mesh *mesh, const Ends *ends, Search *s, const double *vector, double least, Path *here);

#endif
