#include "geometry/location.h"

EXPORT int excess_in_members(Int start, Int stop, const Polytopes *polytopes, const double *points,
                             const Int *members, double *excess) {
    for (Int k = start; k < stop; k++) excess[k] = excess_in(polytopes, members[k], points + k * polytopes->n, INFINITY);
    return 0;
}

EXPORT int nearest_members(Int start, Int stop, const Polytopes *polytopes, const double *points, Int *members,
                           double *least) {
    for (Int k = start; k < stop; k++) {
        members[k] = 0, least[k] = INFINITY;
        for (Int member = 0; member < polytopes->count; member++) {
            double excess = excess_in(polytopes, member, points + k * polytopes->n, least[k]);
            if (excess < least[k]) members[k] = member, least[k] = excess;
        }
    }
    return 0;
}

EXPORT int first_holders(Int start, Int stop, const Index *index, const double *points, double tolerance,
                         Int *members) {
    REQUIRE_FITS(index->axis_count, MAX_AXES);
    for (Int k = start; k < stop; k++) members[k] = first_holder(index, points + k * index->polytopes->n, tolerance);
    return 0;
}

EXPORT int deepest_holders(Int start, Int stop, const Index *index, const double *points, double tolerance,
                           const Int *excluded, Int *members, double *least) {
    REQUIRE_FITS(index->axis_count, MAX_AXES);
    for (Int k = start; k < stop; k++) {
        const double *x = points + k * index->polytopes->n;
        double best = tolerance;
        Candidates candidates;
        find_candidates(index, x, &candidates);
        members[k] = -1;
        for (Int member; (member = next_candidate(index, &candidates)) >= 0;) {
            double excess = excess_in(index->polytopes, member, x, best);
            if (excess < best && !(excluded && excluded[k] == member)) members[k] = member, best = excess;
        }
        least[k] = members[k] < 0 ? INFINITY : best;
    }
    return 0;
}
