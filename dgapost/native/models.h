/* Taylor models on a simplex: a polynomial, a bound on the rest, and a range.

   The variables are the coordinates of a regular simplex within the unit ball. The monomials are
   ordered by their degree, so coefficient 0 is the value at the centre. */

#include <stdint.h>
#include <string.h>

#include "ranges.h"

#define SPARES 6 /* The polynomials that compose and angle need for their work. */

/* An arc tangent gives the turn from the centre only up to 2 pi, as one within pi / 2. That is the
   true turn if no angle is further from the centre than this, which is below 3 pi / 2. */
#define WIDEST_TURN 4

typedef struct {
  int dim, order, size;
  const int32_t *starts;   /* The first monomial of each degree, up to order + 1. */
  const int32_t *products; /* (size, size): the monomial that is the product of two. */
  const double *weights;   /* A bound on each monomial. */
  const double *vertices;  /* (dim + 1, dim) */
  double *scratch;         /* Room for the SPARES. */
} space_t;

typedef struct {
  double *c;
  int degree;  /* No coefficient above it is set. */
  double rest; /* Infinite if only the range is known. */
  range_t range;
} model_t;

static inline int terms(const space_t *s, const model_t *a) { return s->starts[a->degree + 1]; }
static inline int is_affine(const model_t *a) { return a->degree <= 1 && a->rest == 0; }
static inline int is_zero(const model_t *a) { return a->range.lo == 0 && a->range.hi == 0; }
static inline model_t spare(const space_t *s, int i) { return (model_t){s->scratch + i * s->size}; }

static void set_range(model_t *out, range_t range) {
  range = (range_t){least(range.lo, DBL_MAX), most(range.hi, -DBL_MAX)}; /* After an overflow. */
  out->degree = 0;
  out->range = range;
  out->c[0] = bounded(range) ? range.lo / 2 + range.hi / 2 : 0;
  out->rest = bounded(range) ? range.hi / 2 - range.lo / 2 : INFINITY;
}

static void copy_model(const space_t *s, model_t *out, const model_t *a) {
  double *c = out->c;
  memcpy(c, a->c, terms(s, a) * sizeof(double));
  *out = *a;
  out->c = c;
}

/* Bound the part of one degree. */
static double part_bound(const space_t *s, const model_t *a, int degree) {
  double sum = 0;
  for (int i = s->starts[degree]; i < s->starts[degree + 1]; i++)
    sum += fabs(a->c[i]) * s->weights[i];
  return sum;
}

static double affine_part_at(const space_t *s, const model_t *a, int vertex) {
  double value = a->c[0];
  for (int i = 0; i < s->dim && a->degree > 0; i++)
    value += a->c[1 + i] * s->vertices[vertex * s->dim + i];
  return value;
}

/* Bound all but the affine part. */
static double curved_part(const space_t *s, const model_t *a) {
  double sum = a->rest;
  for (int degree = 2; degree <= a->degree; degree++) sum += part_bound(s, a, degree);
  return sum;
}

/* Give a model the range that its polynomial and `known` allow. If that range alone says more
   than the polynomial does, keep only the range. */
static void finish(const space_t *s, model_t *a, range_t known) {
  double curved = curved_part(s, a), first = affine_part_at(s, a, 0);
  range_t range = {first, first};
  for (int v = 1; v <= s->dim; v++) range = with(range, affine_part_at(s, a, v));
  if (!isfinite(curved + first) || !bounded(range)) return set_range(a, known);
  if (curved == 0 && a->degree > 1) a->degree = 1;
  /* The round-off of the larger end must not move the smaller one inwards. */
  if (curved > 0) curved += 4 * DBL_EPSILON * (curved + largest(range));
  a->range = meet(known, (range_t){range.lo - curved, range.hi + curved});
  if (a->rest > (a->range.hi - a->range.lo) / 2) set_range(a, a->range);
}

/* out = x a + y b, without its range. `out` may be `a`. */
static void combine(const space_t *s, model_t *out, double x, const model_t *a, double y,
                    const model_t *b) {
  int in_a = terms(s, a), in_b = terms(s, b);
  for (int i = 0; i < in_a || i < in_b; i++)
    out->c[i] = (i < in_a ? x * a->c[i] : 0) + (i < in_b ? y * b->c[i] : 0);
  out->rest = times(fabs(x), a->rest) + times(fabs(y), b->rest);
  out->degree = a->degree > b->degree ? a->degree : b->degree;
}

/* out = a b, without its range. The terms above the order join the rest. */
static void multiply(const space_t *s, model_t *out, const model_t *a, const model_t *b) {
  double above[MAX_ORDER + 2], size_a = 0, dropped = 0;
  above[b->degree + 1] = 0;
  for (int j = b->degree; j >= 0; j--) above[j] = above[j + 1] + part_bound(s, b, j);
  out->degree = a->degree + b->degree < s->order ? a->degree + b->degree : s->order;
  double *restrict c = out->c;
  memset(c, 0, terms(s, out) * sizeof(double));
  for (int i = 0; i <= a->degree; i++) {
    int top = s->order - i < b->degree ? s->order - i : b->degree, count = s->starts[top + 1];
    double part = part_bound(s, a, i);
    size_a += part;
    dropped += part * above[top + 1];
    for (int m = s->starts[i]; m < s->starts[i + 1]; m++) {
      const int32_t *to = s->products + m * s->size;
      double factor = a->c[m];
      if (factor != 0)
        for (int n = 0; n < count; n++) c[to[n]] += factor * b->c[n];
    }
  }
  double size_b = least(above[0] + b->rest, largest(b->range));
  out->rest = dropped + times(a->rest, size_b) + times(size_a, b->rest);
}

/* out = f(a), for a function from POWER on, by Horner's rule. It uses the first two spares. */
static void compose(const space_t *s, model_t *out, int op, double p, const model_t *a) {
  range_t range = function_range(op, p, a->range), reached = with(a->range, a->c[0]);
  int has_pole = op == POWER || op == LN, singular = has_pole && reached.lo <= 0 && reached.hi >= 0;
  if (singular || !isfinite(a->rest) || a->degree == 0) return set_range(out, range);
  double series[MAX_ORDER + 2], centre = a->c[0], unit = has_pole ? fabs(centre) : 1;
  double rest = scaled_series(op, p, centre, a->range, s->order, unit, series);
  if (!(rest < (range.hi - range.lo) / 2)) return set_range(out, range);
  model_t step = spare(s, 0), product = spare(s, 1);
  copy_model(s, &step, a);
  step.c[0] = 0;
  for (int i = 1; i < terms(s, a) && has_pole; i++) step.c[i] /= unit;
  step.rest /= unit;
  step.range = (range_t){(a->range.lo - centre) / unit, (a->range.hi - centre) / unit};
  set_range(out, (range_t){series[s->order], series[s->order]});
  for (int i = s->order - 1; i >= 0; i--) {
    multiply(s, &product, out, &step);
    product.c[0] += series[i];
    copy_model(s, out, &product);
  }
  out->rest += rest;
  finish(s, out, range);
}

/* out = atan2(y, x), as the angle at the centre plus the turn from there. */
static void angle(const space_t *s, model_t *out, const model_t *y, const model_t *x, int side) {
  range_t range = range_angle(y->range, x->range, side);
  double centre = atan2(y->c[0], x->c[0]);
  if (x->c[0] < 0 && (side < 0) != (centre < 0)) centre += side < 0 ? -2 * PI : 2 * PI;
  if (!(largest(range_sum(range, (range_t){-centre, -centre})) < WIDEST_TURN))
    return set_range(out, range);
  model_t along = spare(s, 2), across = spare(s, 3), inverse = spare(s, 4), slope = spare(s, 5);
  combine(s, &along, cos(centre), x, sin(centre), y);
  combine(s, &across, cos(centre), y, -sin(centre), x);
  finish(s, &along, EVERYTHING);
  finish(s, &across, EVERYTHING);
  if (!(along.range.lo > 0)) return set_range(out, range);
  compose(s, &inverse, POWER, -1, &along);
  multiply(s, &slope, &across, &inverse);
  finish(s, &slope, range_product(across.range, inverse.range));
  compose(s, out, ATAN, 0, &slope);
  out->c[0] += centre;
  finish(s, out, meet(range, range_sum(out->range, (range_t){centre, centre})));
}
