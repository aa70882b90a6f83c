/* Keep account of what snapping hides.

   An affine step that is round-off of its terms at a vertex is taken for 0 there. If it has in truth
   changed its sign just before, that hides a film, in which the formula may be anything. A first
   walk measures the films. If there are any, a second one encloses the formula without snapping. */

#define IN_A_VALUE 4 /* The units of round-off of its range that a value at a vertex loses. */
#define IN_A_CUT 4   /* The units of its terms by which cuts and midpoints may miss a step's zero. */

/* Return the value of a step where it was taken for 0. One unit of round-off of its terms cannot be
   told from 0, unless a number was lost. The slivers and the distortion of the cells cover that. */
static double unsnapped(const step_t *a, double value, range_t range) {
  double unit = DBL_EPSILON * (a->noise + IN_A_VALUE * (range.hi - range.lo));
  return fabs(value) > unit ? value : a->lost;
}

/* Bound the share of the simplex on which a step has the sign that its snapped values lack, if it
   goes `depth` beyond 0. There the barycentric coordinate of each other vertex is small. */
static double film_share(const walk_t *w, const step_t *a, double depth) {
  double share = 1;
  for (int v = 0; v <= w->space.dim; v++)
    if (a->at[v] != 0) share *= least(w->space.dim * depth / (depth + fabs(a->at[v])), 1);
  return share;
}

/* Note the film of an affine step whose snapped values have this range. Return the range to use. */
static range_t with_film(walk_t *w, step_t *a, range_t range) {
  a->false_tie = 0;
  if (range.lo != 0 && range.hi != 0) return range;
  range_t whole = range;
  for (int v = 0; v <= w->space.dim; v++)
    if (a->at[v] == 0)
      whole = with(whole, unsnapped(a, affine_part_at(&w->space, &a->model, v), range));
  double depth = most(range.lo - whole.lo, whole.hi - range.hi);
  if (!(depth > 0)) return range;
  if (w->in_film) return whole;
  int deep = depth > IN_A_CUT * DBL_EPSILON * a->noise;
  if (range.lo == range.hi) { /* Terms that cancel throughout matter only as a sign. */
    a->false_tie = deep || a->lost != 0;
    return range;
  }
  w->film += film_share(w, a, depth + DBL_EPSILON * a->noise);
  w->deep_film |= deep;
  w->lost_film |= a->lost != 0;
  return range;
}
