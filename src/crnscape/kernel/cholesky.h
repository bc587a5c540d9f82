/* The Cholesky factorisation of Newton's matrix, which exists exactly if that is positive definite. Static condensation
   eliminates each element's inner unknowns, four elements at a time, and leaves a block tridiagonal system in the
   joints between elements. */
#ifndef CHOLESKY_H
#define CHOLESKY_H
#include "galerkin.h"

/* squares + theta·(full − squares), plus regularisation. The start is held, and so is the end unless `free`. */
typedef struct {
    const Vec *full, *squares; /* (batches, entries): Newton's matrix, and Gauss–Newton's */
    double theta;
    const Vec *terms;         /* as in Path */
    double cheap;             /* theta is 0 in the elements that cost less than this */
    const double *shifts;     /* (unknowns): added to the diagonal */
    double link;              /* a penalty on the change across each element, in the coordinates that are `linked` */
    const int *linked, *free; /* (d) */
    const Vec *slides;        /* as in Expansion */
    double slide;             /* a penalty on moving each element's left end along the path */
} Matrix;

typedef struct {
    Vec *elements;  /* (batches, entries): the factor's columns of the inner unknowns, with 1/pivot on the diagonal */
    double *joints; /* (elements + 1, d, 2d): each row's entries in the joint before, and in its own */
    const int *free;
} Factor;

static inline int is_unmodified(const Matrix *matrix) { return matrix->theta == 1 && !matrix->cheap; }

int factor_matrix(Mesh *mesh, const Matrix *matrix, Factor *factor);
void solve_with(Mesh *mesh, const Factor *factor, double *vector);
void apply_indefinite(Mesh *mesh, const Matrix *matrix, const double *vector, double *result);

#endif
