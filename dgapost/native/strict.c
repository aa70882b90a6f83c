/* The enclosures need IEEE arithmetic: infinities, NaNs, subnormal numbers, and sums in the order
   in which they are written. This file is compiled with the others, and so has their flags. */

#include <fenv.h>
#include <math.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "strict floating point is needed: take -ffast-math and -ffinite-math-only out of CC"
#endif

/* Not every compiler sets those macros. The numbers are arguments, so that none is known here:
   infinity, NaN, 1, a number below the round-off of 1, 3 and 5.
   Return 0, or the position of the first rule that is broken. */
int64_t broken_rule(const double *numbers) {
    double infinity = numbers[0], not_a_number = numbers[1], one = numbers[2], small = numbers[3];
    double three = numbers[4], five = numbers[5];
    if (!isinf(infinity) || isfinite(infinity) || infinity < INFINITY) return 1;
    if (!isnan(not_a_number) || not_a_number == not_a_number || not_a_number <= one) return 2;
    if (!isnan(infinity - infinity) || !isnan(0 * infinity)) return 2;
    if ((one + small) - one != 0) return 3;
    if (three / 5 != three / five) return 4;
    return 0;
}

/* A library that was linked with -ffast-math turns on flush-to-zero for the whole process. */
int64_t restore_arithmetic(void) { return fesetenv(FE_DFL_ENV); }
