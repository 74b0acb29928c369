/* Which laws are proven to point inwards on the facets of one polytope. inflow.py says what is computed. */
#include "checker/facet_bound.h"

typedef struct {
    const Polytopes *areas;
    const double *maps;    /* (r, n, n + 1) */
    const double *spreads; /* (r, n, n), or null */
    const double *errors;  /* (r,) */
    Int sets;              /* law i has disturbance set i % sets */
} Laws;

EXPORT int unproven_pairs(Int start, Int stop, const Rows *polytope, const Laws *laws, const Int *facets,
                          const double *lowest, const double *pushes, double box, double epsilon, uint8_t *unproven) {
    REQUIRE_FITS(polytope->n, MAX_STATES);
    Int n = polytope->n, r = laws->areas->count;
    double *more = allocate_rows(laws->areas), speed[MAX_STATES + 1];
    if (!more) return NO_MEMORY;
    Facet facet;
    Basis found;
    for (Int k = start; k < stop; k++) {
        const double *row = polytope->H + facets[k] * (n + 1);
        facet_open(&facet, polytope, facets[k], NULL, 0, box);
        for (Int law = 0; law < r; law++) {
            Int count = laws->areas->rows[law];
            double *last = more + count * (n + 1);
            memcpy(more, rows_of(laws->areas, law), count * (n + 1) * sizeof(double));
            pull_back(row, laws->maps + law * n * (n + 1), speed, n);
            double added = speed[n] + pushes[k * laws->sets + law % laws->sets] + laws->errors[law];
            if (laws->spreads) added += spread_support(row, laws->spreads + law * n * n, n);

            /* No state of the area with `speed x + added >= 0` reaches the facet. Powers of two scale exactly. */
            int exponent;
            frexp(sqrt(dot(speed, speed, n)) + fabs(added), &exponent);
            double scale = ldexp(1, -exponent);
            for (Int j = 0; j < n; j++) last[j] = -speed[j] * scale;
            last[n] = added * scale;
            facet_maximise(&facet, NULL, more, count + 1, lowest[k] - 1e-9, &found);
            unproven[k * r + law] = !(dual_bound(polytope, more, count + 1, row, &found, box, epsilon) < lowest[k]);
            if (!unproven[k * r + law]) continue;

            /* Or no state of the area on the facet has it. */
            for (Int j = 0; j < n; j++) last[j] = -row[j], last[n + 1 + j] = row[j];
            last[n] = -lowest[k], last[2 * n + 1] = row[n];
            facet_maximise(&facet, speed, more, count + 2, -added - 1e-9 / scale, &found);
            unproven[k * r + law] = !(dual_bound(polytope, more, count + 2, speed, &found, box, epsilon) < -added);
        }
    }
    free(more);
    return 0;
}
