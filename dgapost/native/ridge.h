/* Find the direction across a layer or a front, so that a piece can be cut into slabs along it.
   That only steers the subdivision: no bound depends on it. */

#define STRAIGHT 40 /* The least ratio of a ridge's rise to its curvature. */
#define ALIKE 30    /* Two terms of an argument both count if their ratio is below this. */

/* Return the operand of a sum or a product that adds most to its rest, or to its curvature. In a
   function's argument, two that are alike make a spot and no ridge: then return -1. */
static int worst_operand(const walk_t *w, const int32_t *code, int in_argument) {
  const model_t *a = &w->steps[code[1]].model, *b = &w->steps[code[2]].model;
  /* Beside a pole every rest is infinite, so the factor that has the pole counts. */
  int pole_in_a = isinf(largest(a->range)) != 0, pole_in_b = isinf(largest(b->range)) != 0;
  if (code[0] == MUL && pole_in_a != pole_in_b) return pole_in_a ? code[1] : code[2];
  int exact = a->rest == 0 && b->rest == 0;
  double of_a = exact ? curved_part(&w->space, a) : a->rest;
  double of_b = exact ? curved_part(&w->space, b) : b->rest;
  if (code[0] == MUL) of_a = times(of_a, largest(b->range)), of_b = times(of_b, largest(a->range));
  if (in_argument && ALIKE * least(of_a, of_b) > most(of_a, of_b)) return -1;
  return of_a > of_b || (of_a == of_b && a->degree > b->degree) ? code[1] : code[2];
}

/* Follow an output's rest down to the argument of a function, and on to a step that is nearly
   affine. Set that step's values at the vertices, and return whether there is one. */
static int find_ridge(const walk_t *w, int slot, double *plane) {
  for (int in_argument = 0; slot >= 0;) {
    const model_t *m = &w->steps[slot].model;
    const int32_t *code = w->code + STEP_WIDTH * slot;
    if (m->degree == 0 && m->rest == 0) return 0;
    range_t span = {INFINITY, -INFINITY};
    for (int v = 0; v <= w->space.dim; v++)
      span = with(span, plane[v] = affine_part_at(&w->space, m, v));
    if (in_argument && span.hi - span.lo > STRAIGHT * curved_part(&w->space, m)) return 1;
    if (code[0] == NUMBER || code[0] == INPUT || code[0] == ATAN2) return 0;
    in_argument |= code[0] >= POWER;
    if (code[0] == SWITCH) {
      if (w->steps[code[1]].state == UNSET) return 0;
      slot = code[3 + w->steps[code[1]].state];
    } else
      slot = code[0] == ADD || code[0] == MUL ? worst_operand(w, code, in_argument) : code[1];
  }
  return 0;
}
