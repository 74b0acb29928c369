/* Where the flow leaves a polytope. outflow.py says what each function computes. */
#include "checker/facet_bound.h"

typedef struct {
    const Polytopes *areas;
    const double *maps;    /* (r, n, n + 1) */
    const double *spreads; /* (r, n, n), or null */
    const double *boxes;   /* (r, 2 n): the largest x and -x in each area; -box once it is out of reach */
    Int sets;              /* law i has disturbance set i % sets */
} Laws;

/* The facets that may still have outflow, and what is known of each. */
typedef struct {
    const Int *row;
    const double *pushes;
    Int *neighbours;
    uint8_t *inward;
    Int *law;
    double *point;
} Open;

#define FEW_LAWS 20
#define MANY_LAWS 400

enum { REDUNDANT = -2, INWARD = -1 };

/* Whether the LP's value is below `floor`. The LP can lose its way among nearly parallel rows, so its multipliers are
 * tried too, with room for rounding. */
static int is_below(const Facet *facet, const double *c, const double *more, Int count, const Basis *found,
                    double floor, double room) {
    return found->value < floor && dual_bound(facet->polytope, more, count, c, found, facet->box, 0) < floor + room;
}

static int is_redundant(const Facet *facet, Int *supports) {
    Int n = facet->polytope->n;
    const double *row = facet->polytope->H + facet->own * (n + 1);
    memcpy(supports + facet->own * n, facet->apex.rows, n * sizeof(Int));
    return is_below(facet, row, NULL, 0, &facet->apex, row[n] - 1e-9, 0);
}

/* Whether `speed @ [x; 1]` is positive somewhere on the facet within the area's rows, which `more` holds. */
static int has_outflow(Facet *facet, const double *speed, double *more, Int count, Basis *found) {
    Int n = facet->polytope->n;
    const double *row = facet->polytope->H + facet->own * (n + 1);
    double size = sqrt(dot(speed, speed, n + 1)) + 1e-300, floor = 1e-12 * size - speed[n];
    double *last = more + count * (n + 1);
    /* Mostly no such state even reaches the facet's plane. That LP has the apex as a warm start. */
    for (Int j = 0; j < n; j++) last[j] = -speed[j] / size;
    last[n] = -floor / size;
    facet_maximise(facet, NULL, more, count + 1, row[n] - 1e-11, found);
    if (is_below(facet, row, more, count + 1, found, row[n] - 1e-11, 0)) return 0;
    for (Int j = 0; j <= n; j++) last[j] = -row[j], last[n + 1 + j] = row[j];
    last[n] += 1e-13;
    facet_maximise(facet, speed, more, count + 2, floor, found);
    return !is_below(facet, speed, more, count + 2, found, floor, 1e-11 * size);
}

/* The largest x and -x on the facet. */
static void find_box(Facet *facet, double *box) {
    Int n = facet->polytope->n;
    const double *row = facet->polytope->H + facet->own * (n + 1);
    double plane[2 * MAX_STATES + 2], axis[MAX_STATES] = {0};
    Basis found;
    for (Int j = 0; j <= n; j++) plane[j] = -row[j], plane[n + 1 + j] = row[j];
    plane[n] += 1e-9;
    for (Int side = 0; side < 2 * n; side++) {
        axis[side % n] = side < n ? 1 : -1;
        facet_maximise(facet, axis, plane, 2, -2 * facet->box, &found);
        box[side] = dual_bound(facet->polytope, plane, 2, axis, &found, facet->box, 0) + 1e-9;
        axis[side % n] = 0;
    }
}

static int are_apart(const double *first, const double *second, Int n) {
    int apart = 0;
    for (Int j = 0; j < n; j++) apart |= (first[j] + second[n + j] < 0) | (second[j] + first[n + j] < 0);
    return apart;
}

EXPORT int find_outflow(Int start, Int stop, const Rows *polytope, const Laws *laws, const Open *open, const Int *chosen,
                        double box, Int *supports) {
    REQUIRE_FITS(polytope->n, MAX_STATES);
    Int n = polytope->n, r = laws->areas->count;
    double *more = allocate_rows(laws->areas), speed[MAX_STATES + 1];
    if (!more) return NO_MEMORY;
    Facet facet;
    Basis found;
    for (Int task = start; task < stop; task++) {
        Int k = chosen[task], first = open->law[k], *neighbours = open->neighbours + k * MAX_NEIGHBOURS;
        const double *normal = polytope->H + open->row[k] * (n + 1);
        facet_open(&facet, polytope, open->row[k], neighbours, MAX_NEIGHBOURS, box);
        open->law[k] = is_redundant(&facet, supports) ? REDUNDANT : INWARD;
        double extent[2 * MAX_STATES];
        for (Int turn = 0, tried = 0; turn < r && open->law[k] == INWARD; turn++) {
            Int law = (first + turn) % r, count = laws->areas->rows[law];
            if (open->inward[k * r + law] || laws->boxes[law * 2 * n] <= -box) continue;
            /* The facet's box pays once it is likely that all laws must be tried. */
            if (r > MANY_LAWS && ++tried == FEW_LAWS) find_box(&facet, extent);
            if (tried >= FEW_LAWS && are_apart(extent, laws->boxes + law * 2 * n, n)) {
                open->inward[k * r + law] = 1;
                continue;
            }
            pull_back(normal, laws->maps + law * n * (n + 1), speed, n);
            speed[n] += open->pushes[k * laws->sets + law % laws->sets];
            if (laws->spreads) speed[n] += spread_support(normal, laws->spreads + law * n * n, n);
            memcpy(more, rows_of(laws->areas, law), count * (n + 1) * sizeof(double));
            if (has_outflow(&facet, speed, more, count, &found)) {
                open->law[k] = law;
                memcpy(open->point + k * n, found.x, n * sizeof(double));
            } else open->inward[k * r + law] = 1;
        }
        for (Int i = 0; i < MAX_NEIGHBOURS; i++) neighbours[i] = i < facet.known ? facet.neighbours[i] : -1;
    }
    free(more);
    return 0;
}

EXPORT int find_redundant_facets(Int start, Int stop, const Rows *polytope, double box, Int *supports,
                                 uint8_t *redundant) {
    REQUIRE_FITS(polytope->n, MAX_STATES);
    Facet facet;
    for (Int k = start; k < stop; k++) {
        facet_open(&facet, polytope, k, supports + k * polytope->n, polytope->n, box);
        redundant[k] = (uint8_t)is_redundant(&facet, supports);
    }
    return 0;
}
