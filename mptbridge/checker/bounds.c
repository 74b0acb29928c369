/* Weak duality, rounded up. For y >= 0 and every x with A x <= b and |x| <= box,
 *
 *     c x  <=  y b + box |c - y A|_1.
 *
 * With c = 0, a negative right-hand side shows that there is no such x. Nothing here trusts the solver that chose y.
 */
#include "geometry/simplex.h"

#define MOST_SCANNED 100 /* rows: among more, an LP with a warm start is quicker than the search for a parallel one */
#define PARALLEL 1e-12   /* what rounding leaves between two copies of a normal */

/* Row `number` of a member, counted through its factors; null if there is none. */
static const double *row_of(const Intersections *sets, Int member, Int number) {
    for (Int f = 0; f < sets->count && number >= 0; f++) {
        const Polytopes *polytopes = sets->factors[f]->polytopes;
        Int index = sets->factors[f]->index[member];
        if (number < polytopes->rows[index]) return rows_of(polytopes, index) + number * (polytopes->n + 1);
        number -= polytopes->rows[index];
    }
    return NULL;
}

/* The right-hand side above, for multipliers on `count` rows. A null row is left out. */
static double dual_bound(const double *c, const double **rows, const double *y, Int count, Int n, double box,
                         double epsilon) {
    double residual[MAX_DIMENSION], bound = 0, magnitude = 0;
    for (Int j = 0; j < n; j++) residual[j] = c[j], magnitude += box * fabs(c[j]);
    for (Int i = 0; i < count; i++) {
        if (!rows[i] || !(y[i] > 0)) continue;
        for (Int j = 0; j < n; j++) residual[j] -= y[i] * rows[i][j], magnitude += box * fabs(y[i] * rows[i][j]);
        bound += y[i] * rows[i][n], magnitude += fabs(y[i] * rows[i][n]);
    }
    for (Int j = 0; j < n; j++) bound += box * fabs(residual[j]);
    return bound + epsilon * magnitude;
}

/* Where the solver claims that a member is empty, its multipliers are tried for that instead. */
EXPORT int dual_bounds(Int start, Int stop, const Intersections *sets, Int n, const Int *index, const double *objectives,
                       const uint8_t *claimed_empty, const Int *bases, const double *multipliers, double box,
                       double epsilon, double *bounds) {
    REQUIRE_FITS(n, MAX_DIMENSION);
    const double zero[MAX_DIMENSION] = {0}, *rows[MAX_DIMENSION + 1];
    for (Int k = start; k < stop; k++) {
        const double *c = objectives + k * n, *y = multipliers + k * (n + 1);
        for (Int i = 0; i <= n; i++) rows[i] = row_of(sets, index[k], bases[k * (n + 1) + i]);
        double bound = dual_bound(claimed_empty[k] ? zero : c, rows, y, n + 1, n, box, epsilon);
        if (claimed_empty[k]) bound = bound < 0 ? -INFINITY : INFINITY;
        bounds[k] = fmin(bound, dual_bound(c, rows, y, 0, n, box, epsilon));
    }
    return 0;
}

/* The bound from a single row whose unit normal points along the objective; infinite if there is none. */
EXPORT int parallel_bounds(Int start, Int stop, const Intersections *sets, Int n, const Int *index,
                           const double *objectives, double box, double epsilon, double *bounds) {
    REQUIRE_FITS(n, MAX_DIMENSION);
    for (Int k = start; k < stop; k++) {
        const double *c = objectives + k * n;
        double y = sqrt(dot(c, c, n));
        bounds[k] = INFINITY;
        for (Int f = 0; f < sets->count && y > 0; f++) {
            const Polytopes *polytopes = sets->factors[f]->polytopes;
            Int member = sets->factors[f]->index[index[k]], count = polytopes->rows[member];
            const double *row = rows_of(polytopes, member);
            for (Int i = 0; i < count && count <= MOST_SCANNED; i++, row += n + 1) {
                Int j = 0;
                while (j < n && fabs(y * row[j] - c[j]) <= PARALLEL * y) j++;
                if (j == n) bounds[k] = fmin(bounds[k], dual_bound(c, &row, &y, 1, n, box, epsilon));
            }
        }
    }
    return 0;
}

/* Whether one row of a polytope has a whole box beyond it by more than `room`. */
static int separates(const Polytopes *polytopes, Int member, const double *lower, const double *upper, double room) {
    Int n = polytopes->n;
    const double *row = rows_of(polytopes, member);
    for (Int left = polytopes->rows[member]; left > 0; left--, row += n + 1) {
        double least = 0;
        for (Int j = 0; j < n; j++) least += row[j] * (row[j] > 0 ? lower[j] : upper[j]);
        if (least > row[n] + room) return 1;
    }
    return 0;
}

typedef struct {
    const Polytopes *polytopes;
    const double *lower, *upper;
} Boxed;

/* close[i, k] is 0 only if member i of `first` and member k of `second` are disjoint. Normals are of length 1 or so. */
EXPORT int close_pairs(Int start, Int stop, const Boxed *first, const Boxed *second, double room, uint8_t *close) {
    Int n = first->polytopes->n, count = second->polytopes->count;
    for (Int i = start; i < stop; i++) {
        const double *low = first->lower + i * n, *high = first->upper + i * n;
        for (Int k = 0; k < count; k++) {
            const double *lower = second->lower + k * n, *upper = second->upper + k * n;
            int apart = 0;
            for (Int j = 0; j < n; j++) apart |= (low[j] > upper[j]) | (high[j] < lower[j]);
            close[i * count + k] = !apart && !separates(second->polytopes, k, low, high, room) &&
                                   !separates(first->polytopes, i, lower, upper, room);
        }
    }
    return 0;
}
