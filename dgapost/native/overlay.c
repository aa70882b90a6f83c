/* Cut simplices along the cells of another mesh, the hosts. Space is padded to three axes.

   A convex piece looks up the host at its centre. If it reaches out of that host, a plane cuts it
   in two, and both halves start again. Each cut must keep the measure, so the pieces tile. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "boxes.h"

#define ROUND_OFF (16 * DBL_EPSILON) /* That of roundoff.py. */
#define THICKEST_SLIVER 1e-8 /* No thicker share of a simplex is ever taken for round-off. */
#define SPECK 1024 /* Where planes cross at small angles, round-off moves a corner so much more. */
#define MAX_VERTICES 40
#define MAX_SIMPLICES (2 * MAX_VERTICES)

/* A row of the table that overlay.py packs. `blur` and `slack` are in reference coordinates. */
typedef struct { double origin[3], low[3], high[3], inverse[3][3], blur, slack; } host_t;

/* The half-space gradient . x + offset >= 0. Values within `tolerance` count as zero. */
typedef struct { double gradient[3], offset, tolerance; } plane_t;

/* `x` is measured from the cell's first corner. `facets` has a bit for each plane through it. */
typedef struct { double x[3], barycentric[4]; uint64_t facets; } vertex_t;
typedef struct { int count; vertex_t vertices[MAX_VERTICES]; } piece_t;

typedef struct {
  int dim, parallelepipeds, j;
  index_t host_count;
  const host_t *hosts;
  const index_t *order;
  const box_t *tree;
  /* The cell of the simplex that is being cut, and the share of the simplex that is round-off. */
  double origin[3], centre[3], reach[3], negligible;
  piece_t *stack;
  index_t height, room;
} job_t;

/* The tree of boxes. */

static void select_middle(const box_t *boxes, index_t *order, index_t count, int axis) {
  index_t first = 0, last = count - 1, middle = count / 2;
  while (first < last) {
    double pivot = boxes[order[middle]].low[axis];
    index_t i = first, k = last;
    while (i <= k) {
      while (boxes[order[i]].low[axis] < pivot) i++;
      while (boxes[order[k]].low[axis] > pivot) k--;
      if (i <= k) {
        index_t moved = order[i];
        order[i++] = order[k];
        order[k--] = moved;
      }
    }
    if (k < middle) first = i;
    if (middle < i) last = k;
  }
}

static void build_node(const box_t *boxes, index_t *order, index_t count, box_t *tree,
                       index_t node) {
  int axis = 0;
  double widest = 0;
  for (int i = 0; i < 3; i++) {
    double low = INFINITY, high = -INFINITY, last_low = -INFINITY;
    for (index_t k = 0; k < count; k++) {
      low = least(low, boxes[order[k]].low[i]);
      high = most(high, boxes[order[k]].high[i]);
      last_low = most(last_low, boxes[order[k]].low[i]);
    }
    tree[node].low[i] = low;
    tree[node].high[i] = high;
    if (last_low - low > widest) widest = last_low - low, axis = i;
  }
  if (count <= LEAF) return;
  select_middle(boxes, order, count, axis);
  build_node(boxes, order, count / 2, tree, 2 * node + 1);
  build_node(boxes, order + count / 2, count - count / 2, tree, 2 * node + 2);
}

/* `order` must hold 0 to count - 1, and `tree` has room for count + 1 nodes. */
index_t overlay_tree(index_t count, const box_t *boxes, index_t *order, box_t *tree) {
  build_node(boxes, order, count, tree, 0);
  return 0;
}

/* Finding the host of a point. */

static double height_above(const plane_t *plane, const double *x) {
  const double *g = plane->gradient;
  return g[0] * x[0] + g[1] * x[1] + g[2] * x[2] + plane->offset;
}

static int host_planes(const job_t *job, const host_t *host, plane_t *planes) {
  int dim = job->dim, count = job->parallelepipeds ? 2 * dim : dim + 1;
  for (int k = dim; k < count; k++) planes[k] = (plane_t){.offset = 1};
  for (int k = 0; k < dim; k++) {
    plane_t *far = planes + dim + (job->parallelepipeds ? k : 0);
    planes[k].offset = 0;
    for (int i = 0; i < 3; i++) {
      planes[k].gradient[i] = host->inverse[k][i];
      planes[k].offset += host->inverse[k][i] * (job->origin[i] - host->origin[i]);
      far->gradient[i] -= host->inverse[k][i];
    }
    far->offset -= planes[k].offset;
  }
  for (int k = 0; k < count; k++) {
    planes[k].tolerance = host->blur;
    for (int i = 0; i < dim; i++) {
      double reach = most(job->reach[i], most(-host->low[i], host->high[i]));
      planes[k].tolerance += ROUND_OFF * reach * fabs(planes[k].gradient[i]);
    }
  }
  return count;
}

typedef struct { index_t host; int holds; double score; } match_t;

/* Of hosts that hold the point, prefer the one towards the cell's centre. Else take the nearest. */
static void consider(const job_t *job, index_t index, const double *x, match_t *best) {
  const host_t *host = job->hosts + index;
  plane_t planes[6];
  int count = host_planes(job, host, planes);
  double margin = INFINITY, side = INFINITY;
  for (const plane_t *plane = planes; plane < planes + count; plane++) {
    double height = height_above(plane, x);
    margin = least(margin, height + plane->tolerance);
    if (fabs(height) <= plane->tolerance) {
      const double *g = plane->gradient;
      side = least(side, height_above(plane, job->centre) / (fabs(g[0]) + fabs(g[1]) + fabs(g[2])));
    }
  }
  match_t match = {index, margin >= 0, margin >= 0 ? side : margin + host->slack};
  int better;
  if (best->host < 0) better = 1;
  else if (match.holds != best->holds) better = match.holds;
  else if (match.score != best->score) better = match.score > best->score;
  else better = memcmp(host, job->hosts + best->host, sizeof *host) < 0; /* Alike on all ranks. */
  if (better) *best = match;
}

static int within(const job_t *job, const double *low, const double *high, double widening,
                  const double *x) {
  for (int i = 0; i < job->dim; i++) {
    double at = job->origin[i] + x[i];
    double pad = ROUND_OFF * job->reach[i] + widening * (high[i] - low[i]);
    if (at < low[i] - pad || at > high[i] + pad) return 0;
  }
  return 1;
}

static void search(const job_t *job, index_t node, index_t first, index_t count, const double *x,
                   match_t *best) {
  if (!within(job, job->tree[node].low, job->tree[node].high, 0, x)) return;
  if (count > LEAF) {
    search(job, 2 * node + 1, first, count / 2, x, best);
    search(job, 2 * node + 2, first + count / 2, count - count / 2, x, best);
    return;
  }
  for (const index_t *index = job->order + first; index < job->order + first + count; index++) {
    const host_t *host = job->hosts + *index;
    if (within(job, host->low, host->high, job->dim * host->slack, x))
      consider(job, *index, x, best);
  }
}

/* Convex pieces of dimension j. */

static int joined(int j, const vertex_t *a, const vertex_t *b) {
  return __builtin_popcountll(a->facets & b->facets) >= j - 1;
}

/* Add the simplices that join the vertices 0 and `second` to the later edges on `facet`. */
static int fan(int j, const piece_t *piece, int second, uint64_t facet, int (*simplices)[4],
               int found) {
  const vertex_t *v = piece->vertices;
  for (int a = second + 1; a < piece->count; a++)
    for (int b = a + 1; b < piece->count; b++)
      if (v[a].facets & facet && v[b].facets & facet && joined(j, v + a, v + b) &&
          found < MAX_SIMPLICES)
        memcpy(simplices[found++], (int[4]){0, a, b, second}, sizeof *simplices);
  return found;
}

/* Fill a piece with simplices that share its first vertex, and return their number. */
static int triangulate(int j, const piece_t *piece, int (*simplices)[4]) {
  if (piece->count == j + 1) {
    memcpy(simplices[0], (int[4]){0, 1, 2, 3}, sizeof *simplices);
    return 1;
  }
  if (j == 2) return fan(j, piece, 0, UINT64_MAX, simplices, 0);
  int found = 0;
  uint64_t seen = piece->vertices[0].facets;
  for (int second = 1; second < piece->count; second++) {
    for (uint64_t fresh = piece->vertices[second].facets & ~seen; fresh; fresh &= fresh - 1)
      found = fan(j, piece, second, fresh & -fresh, simplices, found);
    seen |= piece->vertices[second].facets;
  }
  return found;
}

/* Return the share of the parent that a simplex among a piece's vertices takes. */
static double simplex_share(int j, const piece_t *piece, const int *simplex) {
  const vertex_t *v = piece->vertices;
  double e[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
  for (int a = 0; a < j; a++)
    for (int i = 0; i < j; i++)
      e[a][i] = v[simplex[a + 1]].barycentric[i] - v[simplex[0]].barycentric[i];
  return fabs(e[0][0] * (e[1][1] * e[2][2] - e[1][2] * e[2][1]) -
              e[0][1] * (e[1][0] * e[2][2] - e[1][2] * e[2][0]) +
              e[0][2] * (e[1][0] * e[2][1] - e[1][1] * e[2][0]));
}

static double share(int j, const piece_t *piece) {
  int simplices[MAX_SIMPLICES][4], count = triangulate(j, piece, simplices);
  double sum = 0;
  for (int s = 0; s < count; s++) sum += simplex_share(j, piece, simplices[s]);
  return sum;
}

/* Tell whether a simplex is no thicker than round-off, or a speck. Planes that should meet in one
   point leave such ones where they cross at small angles. */
static int sliver(const job_t *job, const piece_t *piece, const int *simplex) {
  const vertex_t *v = piece->vertices;
  int j = job->j;
  double width = 0, limit = least(job->negligible, THICKEST_SLIVER);
  for (int a = 1; a <= j; a++)
    for (int i = 0; i <= j; i++)
      width = most(width, fabs(v[simplex[a]].barycentric[i] - v[simplex[0]].barycentric[i]));
  if (j > 1 && width <= SPECK * limit) return 1;
  for (int a = 1; a < j; a++) limit *= width;
  return simplex_share(j, piece, simplex) <= limit;
}

static void name_facets(int j, piece_t *simplex) {
  simplex->count = j + 1;
  for (int a = 0; a <= j; a++) simplex->vertices[a].facets = ((2u << j) - 1) ^ (1u << a);
}

static int append(piece_t *piece, const vertex_t *vertex) {
  if (piece->count == MAX_VERTICES) return 0;
  piece->vertices[piece->count++] = *vertex;
  return 1;
}

/* Cut a piece in two. That can fail, by its size or by round-off, but never for a simplex. */
static int halve(const job_t *job, const piece_t *piece, const plane_t *plane, piece_t *halves) {
  const vertex_t *v = piece->vertices;
  double heights[MAX_VERTICES];
  uint64_t used = 0;
  int j = job->j;
  for (int a = 0; a < piece->count; a++) used |= v[a].facets;
  uint64_t facet = ~used & (used + 1);
  if (!facet) return 0;
  halves[0].count = halves[1].count = 0;
  for (int a = 0; a < piece->count; a++) {
    vertex_t vertex = v[a];
    heights[a] = height_above(plane, vertex.x);
    if (fabs(heights[a]) <= plane->tolerance) heights[a] = 0, vertex.facets |= facet;
    if (heights[a] >= 0) append(halves, &vertex);
    if (heights[a] <= 0) append(halves + 1, &vertex);
  }
  for (int a = 0; a < piece->count; a++)
    for (int b = 0; b < piece->count; b++)
      if (heights[a] > 0 && heights[b] < 0 && joined(j, v + a, v + b)) {
        double s = heights[b] / (heights[b] - heights[a]);
        double t = heights[a] / (heights[a] - heights[b]);
        vertex_t crossing = {.facets = (v[a].facets & v[b].facets) | facet};
        for (int i = 0; i < 3; i++) crossing.x[i] = s * v[a].x[i] + t * v[b].x[i];
        for (int i = 0; i <= j; i++)
          crossing.barycentric[i] = s * v[a].barycentric[i] + t * v[b].barycentric[i];
        if (!append(halves, &crossing) || !append(halves + 1, &crossing)) return 0;
      }
  if (halves[0].count <= j || halves[1].count <= j) return 0;
  if (piece->count == j + 1) return 1;
  return fabs(share(j, halves) + share(j, halves + 1) - share(j, piece)) <= job->negligible;
}

/* Choosing the cut. */

static void span(const piece_t *piece, const plane_t *plane, double *low, double *high) {
  *low = INFINITY, *high = -INFINITY;
  for (int a = 0; a < piece->count; a++) {
    double height = height_above(plane, piece->vertices[a].x);
    *low = least(*low, height), *high = most(*high, height);
  }
}

/* A piece much wider than the host is cut along the host's box. The plane of a facet, extended
   that far, would miss the facets in line with it by more than round-off and leave slivers. */
static int coarse_cut(const job_t *job, const piece_t *piece, const host_t *host, plane_t *cut) {
  double widest = 4;
  for (int i = 0; i < job->dim; i++) {
    double width = host->high[i] - host->low[i], low, high;
    plane_t plane = {.offset = job->origin[i] - host->low[i]};
    plane.gradient[i] = 1;
    plane.tolerance = host->blur * width + ROUND_OFF * job->reach[i];
    span(piece, &plane, &low, &high);
    if (high - low > widest * width && least(-low, high) > plane.tolerance)
      widest = (high - low) / width, *cut = plane;
  }
  return widest > 4;
}

enum { INSIDE, OUTSIDE, CROSSING };

/* Tell how a piece lies to its host. The cut is the facet that is met first from the centre. */
static int classify(const job_t *job, const piece_t *piece, const double *centre, match_t match,
                    plane_t *cut) {
  if (match.host < 0) return OUTSIDE;
  const host_t *host = job->hosts + match.host;
  plane_t planes[6];
  int count = host_planes(job, host, planes), state = INSIDE;
  double soonest = INFINITY;
  for (const plane_t *plane = planes; plane < planes + count; plane++) {
    double low, high;
    span(piece, plane, &low, &high);
    if (high > plane->tolerance && low < -plane->tolerance - (match.holds ? 0 : host->slack)) {
      double when = height_above(plane, centre) / -low;
      if (when < soonest) soonest = when, *cut = *plane;
    } else if (low < -MAX_VERTICES * plane->tolerance - host->slack) {
      state = OUTSIDE;
    }
  }
  if (soonest == INFINITY) return state;
  if (job->j > 1) coarse_cut(job, piece, host, cut);
  return CROSSING;
}

/* The loop over simplices. */

static int make_room(job_t *job) {
  if (job->height + MAX_SIMPLICES + 1 < job->room) return 1;
  job->room = 2 * (job->height + MAX_SIMPLICES + 1);
  piece_t *stack = realloc(job->stack, job->room * sizeof *stack);
  if (stack) job->stack = stack;
  return stack != NULL;
}

/* Put a simplex on the empty stack, given its cell's corners and its reference coordinates. */
static void begin(job_t *job, const double *cell, const double *reference) {
  int dim = job->dim, j = job->j;
  piece_t *piece = job->stack;
  memset(piece->vertices, 0, (j + 1) * sizeof(vertex_t));
  name_facets(j, piece);
  double reach = 0, size = DBL_MIN;
  for (int i = 0; i < dim; i++) {
    job->origin[i] = cell[i], job->centre[i] = 0, job->reach[i] = fabs(cell[i]);
    for (int k = 0; k < dim; k++) {
      double corner = cell[(k + 1) * dim + i], edge = corner - cell[i];
      job->centre[i] += edge / (dim + 1);
      job->reach[i] = most(job->reach[i], fabs(corner));
      size = most(size, fabs(edge));
      for (int a = 0; a <= j; a++) piece->vertices[a].x[i] += reference[a * dim + k] * edge;
    }
    reach = most(reach, job->reach[i]);
  }
  for (int a = 0; a <= j; a++) piece->vertices[a].barycentric[a] = 1;
  job->negligible = ROUND_OFF * reach / size;
  job->height = 1;
}

/* Replace the top of the stack by its halves, or else by its simplices. */
static void divide(job_t *job, const plane_t *cut) {
  piece_t *top = job->stack + job->height - 1, piece;
  piece.count = top->count;
  memcpy(piece.vertices, top->vertices, top->count * sizeof(vertex_t));
  if (halve(job, &piece, cut, top)) {
    job->height++;
    return;
  }
  int simplices[MAX_SIMPLICES][4], count = triangulate(job->j, &piece, simplices);
  for (int s = 0; s < count; s++) {
    for (int a = 0; a <= job->j; a++) top[s].vertices[a] = piece.vertices[simplices[s][a]];
    name_facets(job->j, top + s);
  }
  job->height += count - 1;
}

/* Cut `count` simplices of dimension j. Return the number of pieces, of which the first `capacity`
   are written, or -1 if memory ran out. A piece that no host covers is flagged in `outside`. */
index_t overlay_cut(index_t dim, index_t parallelepipeds, index_t host_count, const host_t *hosts,
                    const index_t *order, const box_t *tree, const double *cell_corners, index_t j,
                    index_t count, const index_t *cells, const double *reference, index_t capacity,
                    index_t *parents, double *barycentric, index_t *found, uint8_t *outside) {
  job_t job = {dim, parallelepipeds, j, host_count, hosts, order, tree};
  index_t total = make_room(&job) ? 0 : -1;
  for (index_t n = 0; n < count && total >= 0; n++) {
    begin(&job, cell_corners + cells[n] * (dim + 1) * dim, reference + n * (j + 1) * dim);
    while (job.height) {
      if (!make_room(&job)) {
        total = -1;
        break;
      }
      const piece_t *piece = job.stack + job.height - 1;
      double centre[3] = {0};
      for (int a = 0; a < piece->count; a++)
        for (int i = 0; i < dim; i++) centre[i] += piece->vertices[a].x[i] / piece->count;
      match_t match = {-1};
      search(&job, 0, 0, host_count, centre, &match);
      plane_t cut;
      int state = classify(&job, piece, centre, match, &cut);
      if (state == CROSSING) {
        divide(&job, &cut);
        continue;
      }
      int simplices[MAX_SIMPLICES][4], pieces = triangulate(j, piece, simplices);
      for (int s = 0; s < pieces; s++) {
        if (sliver(&job, piece, simplices[s])) continue;
        index_t row = total++;
        if (row >= capacity) continue;
        parents[row] = n, found[row] = match.host, outside[row] = state == OUTSIDE;
        for (int a = 0; a <= j; a++)
          memcpy(barycentric + (row * (j + 1) + a) * (j + 1),
                 piece->vertices[simplices[s][a]].barycentric, (j + 1) * sizeof(double));
      }
      job.height--;
    }
  }
  free(job.stack);
  return total;
}
