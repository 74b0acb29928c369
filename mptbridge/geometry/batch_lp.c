/* Batches of tiny LPs. batch_lp.py says what each function computes. */
#include "geometry/simplex.h"

EXPORT int maximise(Int start, Int stop, const Intersections *sets, Int n, const Int *index, const double *directions,
                    const double *floors, double box, double slack, double *values, double *points, Int *bases,
                    double *multipliers) {
    REQUIRE_FITS(n, MAX_DIMENSION);
    Simplex lp;
    simplex_start(&lp, n, 0, box, slack);
    for (Int k = start; k < stop; k++) {
        if (k == start || index[k] != index[k - 1]) simplex_load(&lp, sets, index[k]);
        simplex_solve(&lp, directions + k * n, floors[k]);
        values[k] = lp.value;
        memcpy(points + k * n, lp.x, n * sizeof(double));
        memcpy(bases + k * (n + 1), lp.basis, (n + 1) * sizeof(Int));
        memcpy(multipliers + k * (n + 1), lp.multipliers, (n + 1) * sizeof(double));
    }
    return 0;
}

EXPORT int inscribed_balls(Int start, Int stop, const Intersections *sets, Int n, double floor, double box,
                           double *centres, double *radii) {
    REQUIRE_FITS(n + 1, MAX_DIMENSION);
    Simplex lp;
    double radius[MAX_DIMENSION] = {0};
    radius[n] = 1;
    simplex_start(&lp, n, 1, box, 0);
    for (Int k = start; k < stop; k++) {
        simplex_load(&lp, sets, k);
        simplex_solve(&lp, radius, floor);
        radii[k] = lp.value;
        memcpy(centres + k * n, lp.x, n * sizeof(double));
    }
    return 0;
}

static int cuts(Simplex *lp, const double *row, double tolerance, double *depth) {
    Int n = lp->n;
    simplex_solve(lp, row, row[n] - 1e-6);
    *depth = lp->value - row[n];
    return *depth > tolerance;
}

EXPORT int find_redundant(Int start, Int stop, const Polytopes *polytopes, double tolerance, double box,
                          uint8_t *redundant) {
    REQUIRE_FITS(polytopes->n, MAX_DIMENSION);
    Simplex lp;
    Int n = polytopes->n;
    for (Int k = start; k < stop; k++) {
        const double *H = rows_of(polytopes, k);
        uint8_t *dropped = redundant + polytopes->starts[k];
        Int m = polytopes->rows[k];
        double depth;
        int marginal = 0;
        simplex_start(&lp, n, 0, box, 0);
        simplex_add(&lp, H, m);
        lp.ignored = dropped;
        for (Int i = m - 1; i >= 0; i--) {
            dropped[i] = 1;
            simplex_forget(&lp, i);
            /* An empty member stays as it is, and so stays empty. */
            if (cuts(&lp, H + i * (n + 1), tolerance, &depth) || depth == -INFINITY) dropped[i] = 0;
            else marginal |= depth > 0;
        }
        /* Without a row that cut off next to nothing, a sliver can grow far along its length. */
        for (Int i = 0; marginal && i < m; i++)
            if (dropped[i] && cuts(&lp, H + i * (n + 1), tolerance, &depth)) dropped[i] = 0;
    }
    return 0;
}
