/* What the C files share. Each struct mirrors, field by field, a tuple that Python passes. */
#ifndef KERNEL_H
#define KERNEL_H

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* A second copy for wider registers. No sum is reordered, so both give the same bits. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDE __attribute__((target_clones("avx2", "default")))
#else
#define WIDE
#endif

#define MAX_DIMENSION 40 /* noise doubles the 12 states in the checker, and a ball adds its radius */

/* What an exported function returns. Python has checked the arrays against signatures.py before the call. */
enum { DONE, NO_MEMORY, TOO_LARGE };

/* Every function that fills a buffer of fixed size starts with this. */
#define REQUIRE_FITS(size, most) \
    if ((size) > (most)) return TOO_LARGE

typedef int64_t Int;

/* Member i is A x <= b, with the `rows[i]` rows [A b] of H from `starts[i]` on. */
typedef struct {
    const double *H;
    const Int *starts, *rows;
    Int count, n;
} Polytopes;

static inline const double *rows_of(const Polytopes *polytopes, Int member) {
    return polytopes->H + polytopes->starts[member] * (polytopes->n + 1);
}

static inline double dot(const double *left, const double *right, Int n) {
    double sum = 0;
    for (Int i = 0; i < n; i++) sum += left[i] * right[i];
    return sum;
}

/* The largest row violation of x in a member, or any violation above `enough`. NaN counts as far outside. */
static inline double excess_in(const Polytopes *polytopes, Int member, const double *x, double enough) {
    Int n = polytopes->n;
    const double *row = rows_of(polytopes, member);
    double worst = -INFINITY;
    for (Int left = polytopes->rows[member]; left > 0; left--, row += n + 1) {
        double violation = dot(row, x, n) - row[n];
        if (!(violation <= enough)) return violation > enough ? violation : INFINITY;
        if (violation > worst) worst = violation;
    }
    return worst;
}

#endif
