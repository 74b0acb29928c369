/* Many trajectories at once. quick.py describes the tables. */
#include "geometry/location.h"

enum { LEAVES, SETTLES, MOVES };
#define STEPS_A_LEVEL 8
#define ENDLESS 27 /* a billion steps under one law; beyond that, rounding decides */

typedef struct {
    const Index *index;
    const Polytopes *cells;
    const double *costs; /* (r, n + 1, n + 1), or null if regions do not overlap */
    double tolerance;
} Loop;

typedef struct {
    const double *maps, *shortest; /* (r, levels, n, n + 1): the flow over shortest[r] * 2^level */
    const Int *highest;
    Int levels, first;
} Flows;

typedef struct {
    const Int *of_region;  /* -1 for a region with none */
    const double *gauges;  /* (k, n, n + 1) */
    const Polytopes *room; /* in the state and the length of its gauge */
} Basins;

static inline void apply_affine(const double *map, const double *x, double *image, Int n) {
    for (Int i = 0; i < n; i++, map += n + 1) image[i] = dot(map, x, n) + map[n];
}

static double cost_at(const double *form, const double *x, Int n) {
    double cost = dot(form + n * (n + 1), x, n) + form[n * (n + 1) + n];
    for (Int i = 0; i < n; i++) cost += x[i] * dot(form + i * (n + 1), x, n);
    return cost;
}

/* The region whose law acts at x: the cheapest that holds it, or else the nearest. -1 if x breaks its limits. */
static Int acting_region(const Loop *loop, const double *x, Int guess) {
    const Polytopes *regions = loop->index->polytopes;
    Int n = regions->n, found = -1;
    if (guess >= 0 && !loop->costs && excess_in(loop->cells, guess, x, 0) <= 0) return guess;
    double nearest = loop->tolerance, cheapest = INFINITY;
    Candidates candidates;
    find_candidates(loop->index, x, &candidates);
    for (Int region; (region = next_candidate(loop->index, &candidates)) >= 0;) {
        double excess = excess_in(regions, region, x, nearest);
        if (excess > nearest) continue;
        if (excess > 0) {
            found = region, nearest = excess;
            continue;
        }
        double cost = loop->costs ? cost_at(loop->costs + region * (n + 1) * (n + 1), x, n) : 0;
        if (cost < cheapest) found = region, cheapest = cost, nearest = 0;
        if (!loop->costs) break;
    }
    return found >= 0 && excess_in(loop->cells, found, x, loop->tolerance) <= loop->tolerance ? found : -1;
}

static int has_settled(const Basins *basins, Int region, const double *x, Int n) {
    Int basin = basins->of_region[region];
    if (basin < 0) return 0;
    double lifted[MAX_DIMENSION];
    apply_affine(basins->gauges + basin * n * (n + 1), x, lifted, n);
    lifted[n] = sqrt(dot(lifted, lifted, n));
    memcpy(lifted, x, n * sizeof(double));
    return excess_in(basins->room, basin, lifted, 0) <= 0;
}

EXPORT int acting_regions(Int start, Int stop, const Loop *loop, const double *points, Int *regions) {
    REQUIRE_FITS(loop->index->axis_count, MAX_AXES);
    for (Int k = start; k < stop; k++) regions[k] = acting_region(loop, points + k * loop->cells->n, regions[k]);
    return 0;
}

/* Advance each state in place by up to `steps` steps, and add to its time. `paths` (count, steps, n) may be null. */
EXPORT int simulate(Int start, Int stop, const Loop *loop, const Flows *flows, const Basins *basins, Int steps,
                    double *states, double *times, Int *outcomes, double *paths) {
    REQUIRE_FITS(loop->index->axis_count, MAX_AXES);
    REQUIRE_FITS(loop->cells->n + 1, MAX_DIMENSION);
    Int n = loop->cells->n;
    for (Int k = start; k < stop; k++) {
        double *x = states + k * n, next[MAX_DIMENSION];
        Int region = acting_region(loop, x, -1), level = flows->first, calm = 0, outcome = MOVES;
        for (Int step = 0; step < steps && region >= 0; step++) {
            if (paths) memcpy(paths + (k * steps + step) * n, x, n * sizeof(double));
            else if (has_settled(basins, region, x, n)) {
                outcome = SETTLES;
                break;
            }
            /* A long step that would change the law is halved. */
            Int entered;
            level = level < flows->highest[region] ? level : flows->highest[region];
            for (;; level--, calm = STEPS_A_LEVEL - 2) {
                apply_affine(flows->maps + (region * flows->levels + level) * n * (n + 1), x, next, n);
                entered = acting_region(loop, next, region);
                if (entered == region || !level) break;
            }
            times[k] += ldexp(flows->shortest[region], (int)level);
            int still = !memcmp(x, next, n * sizeof(double));
            memcpy(x, next, n * sizeof(double));
            if (entered != region) region = entered, level = flows->first, calm = 0;
            else if (!paths && (still || level == ENDLESS)) {
                outcome = SETTLES;
                break;
            } else if (++calm >= STEPS_A_LEVEL) level++, calm = 0;
        }
        outcomes[k] = region < 0 ? LEAVES : outcome;
    }
    return 0;
}
