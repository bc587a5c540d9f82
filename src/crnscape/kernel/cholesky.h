/* Solving with Newton's matrix. Each element's inner unknowns are eliminated by themselves, four elements at a time.
   That leaves a block tridiagonal system in the places where elements meet. The whole is a Cholesky factorisation, so
   it exists exactly if the matrix is positive definite. */
#ifndef CHOLESKY_H
#define CHOLESKY_H
#include "galerkin.h"

/* The matrix squares + theta·(full − squares), plus stiffnesses. The start is held, and so is the end unless `free`. */
typedef struct {
    const Vec *full, *squares; /* (batches, entries) */
    double theta;
    const double *stiffness; /* (unknowns): added to the diagonal */
    double link;             /* a stiffness between the two ends of each element, in the coordinates that are `linked` */
    const int *linked, *free; /* (d) */
    const Vec *slides;       /* as in Expansion */
    double slide;            /* a stiffness against moving each element's left end along the path */
} Matrix;

typedef struct {
    Vec *elements;  /* (batches, entries): the factor's columns of the inner unknowns, with 1/pivot on the diagonal */
    double *joints; /* (elements + 1, d, 2d): each row's entries in the joint before, and in its own */
    const int *free;
} Factor;

int factor_matrix(Mesh *mesh, const Matrix *matrix, Factor *factor);
void solve_with(Mesh *mesh, const Factor *factor, double *vector);
void apply_indefinite(Mesh *mesh, const Matrix *matrix, const double *vector, double *result);

#endif
