/* Power laws about a singular vertex or face of a simplex.

   t is the sum of the other vertices' barycentric coordinates, so 0 < t <= 1. A law says that a
   function lies in limit + t^exponent * factor. With an exponent of at most 0, the limit is 0. */

typedef struct {
  double limit, exponent;
  range_t factor;
} law_t;

#define NEVER 1e3        /* The exponent of a term that is 0. */
#define LOG_EXPONENT .02 /* |ln t| <= t^-a / (e a) for any a > 0. */

#define ROUND_OFF (16 * DBL_EPSILON)

/* Return 0 for a value that is round-off of terms of the size `noise`. */
static inline double snapped(double value, double noise) {
  return fabs(value) <= ROUND_OFF * noise && isfinite(noise) ? 0 : value;
}

static inline law_t law_of_range(range_t range) {
  if (range.lo == range.hi) return (law_t){range.lo, NEVER, {0, 0}};
  return (law_t){0, 0, range};
}

static law_t law_sum(law_t a, law_t b) {
  law_t sum = {a.limit + b.limit, least(a.exponent, b.exponent)};
  sum.factor = range_sum(a.exponent > sum.exponent ? with(a.factor, 0) : a.factor,
                         b.exponent > sum.exponent ? with(b.factor, 0) : b.factor);
  if (sum.exponent > 0) return sum;
  range_t limit = {sum.limit, sum.limit};
  return (law_t){0, sum.exponent, range_sum(sum.factor, sum.exponent < 0 ? with(limit, 0) : limit)};
}

static law_t law_term(double exponent, range_t factor) {
  return (law_t){0, factor.lo == 0 && factor.hi == 0 ? NEVER : exponent, factor};
}

static law_t law_product(law_t a, law_t b) {
  law_t mixed = law_sum(law_term(a.exponent, range_scaled(a.factor, b.limit)),
                        law_term(b.exponent, range_scaled(b.factor, a.limit)));
  double exponent = snapped(a.exponent + b.exponent, fabs(a.exponent) + fabs(b.exponent));
  law_t both = law_term(exponent, range_product(a.factor, b.factor));
  return law_sum(law_sum(mixed, both), (law_t){a.limit * b.limit, NEVER, {0, 0}});
}

static law_t law_square(law_t a) {
  return a.limit == 0 ? law_term(2 * a.exponent, range_square(a.factor)) : law_product(a, a);
}

static range_t law_range(law_t a) {
  if (a.exponent < 0) return range_product(a.factor, (range_t){1, INFINITY});
  return range_sum(a.exponent > 0 ? with(a.factor, 0) : a.factor, (range_t){a.limit, a.limit});
}

/* The law of f(a), or a plain range. `range` holds a, and lies in the function's domain. */
static law_t law_function(int op, double p, law_t a, range_t range) {
  int has_pole = op == POWER || op == LN;
  if (has_pole && a.limit == 0) {
    if (op == LN || p != -1) a.factor.lo = most(a.factor.lo, 0);
    range_t factor = function_range(op, p, a.factor);
    if (op == POWER) return law_term(a.exponent * p, factor);
    range_t of_t = between(0, -a.exponent / (exp(1) * LOG_EXPONENT));
    return law_sum(law_term(-LOG_EXPONENT, of_t), law_of_range(factor));
  }
  range = with(range, a.limit);
  if (a.exponent <= 0 || (has_pole && smallest(range) == 0)) return (law_t){0, 0, EVERYTHING};
  double series[3]; /* The difference quotient lies near the slope at the limit. */
  taylor_coefficients(op, p, a.limit, 0, series);
  double change = most(derivative_bound(op, p, range, 2), TINY) * (range.hi - range.lo);
  range_t slope = {series[1] - change, series[1] + change};
  return (law_t){series[0], a.exponent, range_product(slope, a.factor)};
}

/* The law of atan2(y, x). Unless x is known to be at least 0, y has the sign `side`. */
static law_t law_angle(law_t y, law_t x, int x_may_be_negative, int side) {
  if (y.limit != 0 || x.limit != 0) return (law_t){0, 0, EVERYTHING};
  if (!x_may_be_negative) x.factor = (range_t){most(x.factor.lo, 0), most(x.factor.hi, 0)};
  return law_of_range(range_angle(y.exponent > x.exponent ? with(y.factor, 0) : y.factor,
                                  x.exponent > y.exponent ? with(x.factor, 0) : x.factor, side));
}
