/* LPs on one facet of a polytope with thousands of rows, of which only the facet's neighbours matter.
 *
 * A dual simplex method without the safeguards of simplex.c: whoever needs a proof must evaluate the multipliers.
 * It restarts from an earlier basis and scans the rows by columns. On 7,000 facets in four states, simplex.c took
 * ten times as long for the same LPs.
 */
#ifndef FACET_LP_H
#define FACET_LP_H

#include "kernel/kernel.h"

#define MAX_STATES 12 /* as in limits.py */
#define MAX_NEIGHBOURS 192

/* The m rows [A b] of one polytope, with unit normals: as `H` (m, n + 1) and transposed. */
typedef struct {
    const double *H, *columns;
    Int m, n;
} Rows;

/* A dual feasible basis. Rows are numbered: the polytope's, then the caller's own from m on; -1 is the box. */
typedef struct {
    double value, x[MAX_STATES], multipliers[MAX_STATES + 1], edges[MAX_STATES * MAX_STATES];
    Int rows[MAX_STATES + 1];
} Basis;

typedef struct {
    const Rows *polytope;
    Int own, known, next_replaced, stretch;
    double box;
    Int neighbours[MAX_NEIGHBOURS];
    double columns[MAX_STATES + 1][MAX_NEIGHBOURS];
    Basis apex; /* the highest point above the facet that the other rows allow */
} Facet;

/* Start on row `own` with `count` guesses at its neighbours, of which negative ones are ignored, and find the apex. */
void facet_open(Facet *facet, const Rows *polytope, Int own, const Int *guesses, Int count, double box);

/* Maximise c x over the polytope without row `own`, and within `count` more rows. The search ends as soon as the value
 * is below `floor`, which includes an empty set. A null `c` stands for the facet's normal, and starts at the apex. */
void facet_maximise(Facet *facet, const double *c, const double *more, Int count, double floor, Basis *found);

/* `row` (n + 1) becomes `normal @ map`, for an affine `map` (n, n + 1). */
static inline void pull_back(const double *normal, const double *map, double *row, Int n) {
    for (Int j = 0; j <= n; j++) row[j] = 0;
    for (Int i = 0; i < n; i++)
        for (Int j = 0; j <= n; j++) row[j] += normal[i] * map[i * (n + 1) + j];
}

/* The largest `normal @ spread @ u` over |u| <= 1, for `spread` (n, n). */
static inline double spread_support(const double *normal, const double *spread, Int n) {
    double total = 0;
    for (Int j = 0; j < n; j++) {
        double sum = 0;
        for (Int i = 0; i < n; i++) sum += normal[i] * spread[i * n + j];
        total += fabs(sum);
    }
    return total;
}

/* Room for the rows of any member and two more. */
static inline double *allocate_rows(const Polytopes *polytopes) {
    Int most = 0;
    for (Int k = 0; k < polytopes->count; k++) most = polytopes->rows[k] > most ? polytopes->rows[k] : most;
    return malloc((most + 2) * (polytopes->n + 1) * sizeof(double));
}

#endif
