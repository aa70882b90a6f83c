/* Dual norms of densities on lines. library.py passes every integer as int64_t. */

#include <math.h>
#include <stdint.h>

#define SHORT 1e-5   /* On a shorter interval the closed forms cancel, and their series are used. */
#define FADED 1e-100 /* A smaller factor is 0, since sums of subnormal numbers are slow. */

/* Each line holds the masses from `starts[line]` on, spread evenly over intervals that follow one
   another. An interval of no width is a point mass. For the density f and a = `decays[line]`,
   write three numbers: (f, v) for -v'' + a^2 v = f on the whole line, and the integrals of
   f exp(-a s), where s is the distance from the first interval's start, then from the last's end. */
void line_energies(int64_t lines, const int64_t *starts, const double *widths,
                   const double *masses, const double *decays, double *out) {
  for (int64_t line = 0; line < lines; line++) {
    double a = decays[line], energy = 0, first = 0, behind = 0, reach = 1;
    for (int64_t i = starts[line]; i < starts[line + 1]; i++) {
      double x = a * widths[i], mass = masses[i], lost = -expm1(-x);
      /* The means of exp(-a s) over the interval, and of exp(-a |s - t|) / 2 over its square. */
      double mean = x > SHORT ? lost / x : 1 - x / 2;
      double own = x > SHORT ? (1 - mean) / x : 0.5 - x / 6;
      energy += mass * (mass * own + mean * behind);
      first += reach * mean * mass;
      behind += mean * mass - lost * behind;
      reach = reach > FADED ? reach * (1 - lost) : 0;
    }
    out[3 * line] = energy / a;
    out[3 * line + 1] = first;
    out[3 * line + 2] = behind;
  }
}
