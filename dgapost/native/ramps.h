/* Find ramps that are narrower than round-off. A formula with one is continuous on paper, but its
   two ends fall together, and so it may jump like any other.

   A step's `blur` is about how far it moves, where it is nearest to 0, if the point moves by
   NARROW times its coordinates. That only raises a flag: no bound is computed from it. */

#define NARROW (256 * ROUND_OFF) /* Some ten times the thinnest piece of a subdivision. */
#define LIFT 0x1p-1000           /* That of problem/radius.py, which is at one vertex alone. */
#define FLAT 40                  /* exp(-FLAT) is round-off of 1. */

static int within_blur(const step_t *a) { return smallest(a->model.range) <= a->blur; }

/* Tell whether b is a term that is nowhere 0 and is lost in a, as in x^2 + 1e-60. */
static int swallows(const step_t *a, const step_t *b) {
  range_t term = b->model.range;
  return smallest(term) > 0 && term.lo != LIFT && largest(term) <= a->blur && within_blur(a);
}

static void blur_sum(step_t *out, const step_t *a, const step_t *b) {
  if (a->blur == 0 && b->blur == 0) return;
  out->blur = a->blur + b->blur;
  out->swallowed |= swallows(a, b) || swallows(b, a);
}

static void blur_product(step_t *out, const step_t *a, const step_t *b) {
  if (a->blur == 0 && b->blur == 0) return;
  out->blur = times(a->blur, smallest(b->model.range) + b->blur) +
              times(b->blur, smallest(a->model.range));
}

/* Return whether a function from POWER on makes a ramp of its argument. */
static int blur_function(step_t *out, int op, double p, const step_t *a) {
  if (a->blur == 0) return 0;
  double nearest = smallest(a->model.range), size = smallest(out->model.range);
  switch (op) {
  case POWER: case LN:
    if (!within_blur(a))
      out->blur = a->blur / largest(a->model.range) * (op == LN ? 1 : fabs(p) * size);
    else if (p > 0)
      out->blur = pow(a->blur, p);
    return p <= 0 && a->swallowed && within_blur(a);
  case SIN: case COS: out->blur = a->blur; break;
  case ATAN: out->blur = a->blur / (1 + nearest * nearest); break;
  case TANH: case ERF: out->blur = nearest < FLAT ? a->blur : 0; break;
  default: out->blur = times(a->blur, least(size + (op == SINH), 1));
  }
  return a->blur >= 1 && (op == SIN || op == COS || nearest < FLAT);
}

/* Two switches that fall together lose the branch between them, as in min(max(1e18 x, 0), 1).
   Return whether the sign in this slot is the second of such a pair. */
static int blur_switch(walk_t *w, int slot) {
  const step_t *sign = w->steps + slot;
  if (!within_blur(sign) || is_zero(&sign->model)) return 0;
  if (w->first_near < 0) w->first_near = slot;
  w->near_swallowed |= sign->swallowed;
  return w->near_swallowed && w->first_near != slot;
}

/* Return b if it is a number that is round-off of a, as in x - 1e-18; or else 0. */
static double lost_in(const step_t *a, const step_t *b) {
  range_t number = b->model.range;
  return number.lo == number.hi && snapped(number.lo, a->noise) == 0 ? number.lo : 0;
}

/* Return a step's value if it is a number, or else 0. */
static double number_of(const step_t *a) {
  return a->model.range.lo == a->model.range.hi ? a->model.range.lo : 0;
}

/* Return a range that holds the hidden branch in a film at a vertex, of this relative width. */
static range_t across_film(const step_t *b, int vertex, double width) {
  range_t range = b->model.range;
  if (!is_affine(&b->model)) return range;
  double value = b->at[vertex] == 0 ? b->lost : b->at[vertex];
  double change = width * (range.hi - range.lo);
  return (range_t){value - change, value + change};
}

/* An affine sign that has lost a number may be taken for 0 at a vertex where it has the other
   sign. That hides a film, in which the branch b holds, and not a. They differ there, unless all
   that b may be is round-off of a value of a. */
static int differ_in_film(const walk_t *w, const step_t *sign, const step_t *a, const step_t *b) {
  double width = fabs(sign->lost) / largest(sign->model.range);
  for (int v = 0; v <= w->space.dim; v++) {
    if (sign->at[v] != 0) continue;
    int known = (w->at_vertices || is_affine(&a->model)) && isfinite(a->at[v]);
    range_t x = known ? (range_t){a->at[v], a->at[v]} : a->model.range;
    range_t y = across_film(b, v, width);
    if (snapped(most(most(x.lo - y.lo, y.hi - x.hi), 0), a->noise) != 0) return 1;
  }
  return 0;
}
