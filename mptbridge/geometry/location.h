/* Point location among many polytopes. location.py builds the index. */
#ifndef LOCATION_H
#define LOCATION_H

#include "kernel/kernel.h"

#define MAX_AXES (2 * MAX_DIMENSION)

/* Each axis is divided into slabs, and `bits` (axes, slabs, words) marks the members that reach into each. */
typedef struct {
    const Polytopes *polytopes;
    const double *axes, *edges; /* (axes, n), and (axes, slabs - 1) in rising order */
    const uint64_t *bits;
    Int axis_count, slabs, words; /* `slabs` is a power of two */
} Index;

/* Goes through the members that may hold a point, in order. */
typedef struct {
    const uint64_t *bits[MAX_AXES];
    uint64_t pending;
    Int word;
} Candidates;

static inline void find_candidates(const Index *index, const double *x, Candidates *found) {
    Int n = index->polytopes->n;
    for (Int axis = 0; axis < index->axis_count; axis++) {
        const double *edges = index->edges + axis * (index->slabs - 1);
        double position = dot(index->axes + axis * n, x, n);
        Int slab = 0;
        for (Int half = index->slabs / 2; half; half /= 2) slab += position >= edges[slab + half - 1] ? half : 0;
        found->bits[axis] = index->bits + (axis * index->slabs + slab) * index->words;
    }
    found->pending = 0, found->word = -1;
}

/* -1 after the last. */
static inline Int next_candidate(const Index *index, Candidates *found) {
    while (!found->pending) {
        if (++found->word >= index->words) return -1;
        found->pending = found->bits[0][found->word];
        for (Int axis = 1; axis < index->axis_count; axis++) found->pending &= found->bits[axis][found->word];
    }
    Int member = 64 * found->word + __builtin_ctzll(found->pending);
    found->pending &= found->pending - 1;
    return member;
}

/* The first member that x violates by at most `tolerance`, or -1. */
static inline Int first_holder(const Index *index, const double *x, double tolerance) {
    Candidates candidates;
    find_candidates(index, x, &candidates);
    for (Int member; (member = next_candidate(index, &candidates)) >= 0;)
        if (excess_in(index->polytopes, member, x, tolerance) <= tolerance) return member;
    return -1;
}

#endif
