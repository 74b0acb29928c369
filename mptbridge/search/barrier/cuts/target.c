/* What cuts cost in safe states. target.py says what each function computes. */
#include "kernel/kernel.h"

#define STRETCH 64

/* Single precision, in blocks (n, STRETCH). */
typedef struct {
    const float *blocks;
    Int count, n;
} Points;

static inline __attribute__((always_inline)) void heights_in(const float *block, const double *polar, Int n,
                                                             float *heights) {
    for (Int i = 0; i < STRETCH; i++) heights[i] = 0;
    for (Int j = 0; j < n; j++)
        for (Int i = 0; i < STRETCH; i++) heights[i] += (float)polar[j] * block[j * STRETCH + i];
}

/* Adds to each lane of `sums`, and says whether anything was added. */
static inline __attribute__((always_inline)) int add_excess(const float *block, const double *polar, Int n, float *sums) {
    float heights[STRETCH];
    int any = 0;
    heights_in(block, polar, n, heights);
    for (Int i = 0; i < STRETCH; i++) any |= heights[i] > 1;
    for (Int i = 0; any && i < STRETCH; i++) sums[i] += heights[i] > 1 ? heights[i] - 1 : 0;
    return any;
}

/* The sum of the excesses over 1. Once it passes `enough`, the rest is extrapolated. */
WIDE static double total_excess(const Points *points, const double *polar, double enough) {
    float sums[STRETCH] = {0};
    double total = 0;
    for (Int block = 0, changed = 0; block < points->count; block++) {
        changed |= add_excess(points->blocks + block * points->n * STRETCH, polar, points->n, sums);
        if (changed && (block % 8 == 7 || block == points->count - 1)) {
            total = 0, changed = 0;
            for (Int i = 0; i < STRETCH; i++) total += sums[i];
            if (total > enough) return total * (double)points->count / (double)(block + 1);
        }
    }
    return total;
}

EXPORT int deepest_affordable(Int start, Int stop, const Points *points, const double *polars, Int steps, double allowed,
                              Int *chosen, double *excess) {
    for (Int k = start; k < stop; k++) {
        Int step = steps;
        do {
            step--;
            excess[k] = total_excess(points, polars + (k * steps + step) * points->n, step ? allowed : 30 * allowed);
        } while (step && excess[k] > allowed);
        chosen[k] = step;
    }
    return 0;
}

WIDE static void raise_block(const float *block, const double *polars, Int count, Int n, float *gauges) {
    float heights[STRETCH];
    for (Int k = 0; k < count; k++) {
        heights_in(block, polars + k * n, n, heights);
        for (Int i = 0; i < STRETCH; i++) gauges[i] = heights[i] > gauges[i] ? heights[i] : gauges[i];
    }
}

EXPORT int find_gauges(Int start, Int stop, const Points *points, const double *polars, Int count, float *gauges) {
    for (Int block = start; block < stop; block++)
        raise_block(points->blocks + block * points->n * STRETCH, polars, count, points->n, gauges + block * STRETCH);
    return 0;
}

/* One task. In order, keep each cut unless one that was kept before takes its point up to `levels`. */
EXPORT int distinct_cuts(Int start, Int stop, const double *polars, const double *points, const double *levels, Int count,
                         Int n, uint8_t *kept) {
    (void)start, (void)stop;
    memset(kept, 1, count);
    for (Int k = 0; k < count; k++)
        for (Int later = k + 1; kept[k] && later < count; later++)
            if (kept[later] && dot(polars + k * n, points + later * n, n) > levels[later]) kept[later] = 0;
    return 0;
}
