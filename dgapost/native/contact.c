/* Find the cells that lie against, or across, the outer facets of a mesh.

   Two convex hulls are apart if their shadows on some axis are. The axes to try are the normals of
   their facets and, in space, the cross products of an edge of each. */

#include <math.h>

#include "boxes.h"

/* What a cell forgives, as contacts.py packs it. Of two cells, the smaller gap and digits count. */
typedef struct { double gap, digits, round_off, sagging; } margin_t;
typedef struct { int count; double x[4][3]; } hull_t;

typedef struct {
  int dim, vertices;
  const double *corners, *normals;
  const margin_t *margins;
  const index_t *owners, *ends, *order;
  const box_t *boxes, *tree;
  index_t *against, cell;
  box_t box;
} job_t;

/* The share of the way to its centre by which a facet's corners are drawn in, clear of its rim. */
#define INSET 0.2

static void difference(const double *a, const double *b, double *result) {
  for (int i = 0; i < 3; i++) result[i] = a[i] - b[i];
}

static void shadow(const hull_t *hull, const double *axis, double *low, double *high) {
  *low = INFINITY, *high = -INFINITY;
  for (int v = 0; v < hull->count; v++) {
    double along = hull->x[v][0] * axis[0] + hull->x[v][1] * axis[1] + hull->x[v][2] * axis[2];
    *low = least(*low, along), *high = most(*high, along);
  }
}

/* Whether a shift by `depth` along u x v parts the hulls. */
static int parted(const hull_t *a, const hull_t *b, const double *u, const double *v, double depth) {
  double axis[3] = {u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]};
  double length = sqrt(axis[0] * axis[0] + axis[1] * axis[1] + axis[2] * axis[2]);
  double low, high, other_low, other_high;
  if (length == 0) return 0;
  shadow(a, axis, &low, &high);
  shadow(b, axis, &other_low, &other_high);
  return least(high - other_low, other_high - low) <= depth * length;
}

static int parted_by_facet(int dim, const hull_t *a, const hull_t *b, double depth) {
  double u[3], v[3] = {0, 0, 1};
  for (int i = 0; i < a->count; i++)
    for (int j = i + 1; j < a->count; j++) {
      difference(a->x[j], a->x[i], u);
      if (dim == 2 && parted(a, b, u, v, depth)) return 1;
      for (int k = j + 1; dim == 3 && k < a->count; k++) {
        difference(a->x[k], a->x[i], v);
        if (parted(a, b, u, v, depth)) return 1;
      }
    }
  return 0;
}

/* Whether the hulls reach further into each other than `depth`. */
static int meet(int dim, const hull_t *a, const hull_t *b, double depth) {
  double u[3] = {0, 1, 0}, v[3] = {0, 0, 1};
  if (dim == 1) return !parted(a, b, u, v, depth);
  if (parted_by_facet(dim, a, b, depth) || parted_by_facet(dim, b, a, depth)) return 0;
  for (int i = 0; dim == 3 && i < a->count; i++)
    for (int j = i + 1; j < a->count; j++) {
      difference(a->x[j], a->x[i], u);
      for (int k = 0; k < b->count; k++)
        for (int l = k + 1; l < b->count; l++) {
          difference(b->x[l], b->x[k], v);
          if (parted(a, b, u, v, depth)) return 0;
        }
    }
  return 1;
}

/* A cell as seen from the first corner of another, which keeps the digits far from the origin. */
static hull_t cell_from(const job_t *job, index_t cell, index_t other) {
  hull_t hull = {.count = job->vertices};
  const double *x = job->corners + cell * job->vertices * job->dim;
  const double *origin = job->corners + other * job->vertices * job->dim;
  for (int v = 0; v < job->vertices; v++)
    for (int i = 0; i < job->dim; i++) hull.x[v][i] = x[v * job->dim + i] - origin[i];
  return hull;
}

/* The middle of a facet of `owner`, moved outwards across the gap that counts as none. */
static hull_t probe(const job_t *job, index_t facet, const hull_t *owner, double gap) {
  int dim = job->dim;
  const index_t *ends = job->ends + facet * dim;
  hull_t hull = {.count = dim};
  for (int i = 0; i < dim; i++) {
    double centre = 0;
    for (int v = 0; v < dim; v++) centre += owner->x[ends[v]][i] / dim;
    for (int v = 0; v < dim; v++)
      hull.x[v][i] = (1 - INSET) * owner->x[ends[v]][i] + INSET * centre +
                     gap * job->normals[facet * dim + i];
  }
  return hull;
}

/* Record the job's cell if it touches the facet. Return whether it overlaps the facet's cell. */
static int overlaps(const job_t *job, index_t facet) {
  index_t owner = job->owners[facet];
  if (owner == job->cell) return 0;
  hull_t own = cell_from(job, owner, owner), other = cell_from(job, job->cell, owner);
  const margin_t *a = job->margins + owner, *b = job->margins + job->cell;
  double gap = least(a->gap, b->gap), shallow = gap + most(a->round_off, b->round_off);
  double deep = shallow + least(a->digits, b->digits) + most(a->sagging, b->sagging);
  int touches = meet(job->dim, &own, &other, shallow);
  if (touches && meet(job->dim, &own, &other, deep)) {
    job->against[facet] = job->cell;
    return 1;
  }
  if (job->against[facet] >= 0) return 0;
  hull_t outside = probe(job, facet, &own, gap);
  if (touches || meet(job->dim, &outside, &other, 0)) job->against[facet] = job->cell;
  return 0;
}

static int boxes_meet(const box_t *a, const box_t *b) {
  for (int i = 0; i < 3; i++)
    if (a->low[i] > b->high[i] || b->low[i] > a->high[i]) return 0;
  return 1;
}

static index_t search(const job_t *job, index_t node, index_t first, index_t count) {
  if (!boxes_meet(&job->box, job->tree + node)) return -1;
  if (count > LEAF) {
    index_t half = count / 2, found = search(job, 2 * node + 1, first, half);
    return found >= 0 ? found : search(job, 2 * node + 2, first + half, count - half);
  }
  for (const index_t *facet = job->order + first; facet < job->order + first + count; facet++)
    if (boxes_meet(&job->box, job->boxes + *facet) && overlaps(job, *facet)) return *facet;
  return -1;
}

/* Fill `against`, which holds -1, with a cell that touches each facet. Stop at the first facet
   whose cell is overlapped, and return it; return -1 if there is none. */
index_t find_contacts(index_t dim, index_t vertices, index_t cells, const double *corners,
                      const margin_t *margins, index_t facets, const index_t *owners,
                      const index_t *ends, const double *normals, const box_t *boxes,
                      const index_t *order, const box_t *tree, index_t *against) {
  job_t job = {.dim = dim, .vertices = vertices, .corners = corners, .normals = normals,
               .margins = margins, .owners = owners, .ends = ends, .order = order,
               .boxes = boxes, .tree = tree, .against = against};
  for (job.cell = 0; job.cell < cells; job.cell++) {
    const double *x = corners + job.cell * vertices * dim;
    for (int i = 0; i < dim; i++) {
      job.box.low[i] = job.box.high[i] = x[i];
      for (int v = 1; v < vertices; v++) {
        job.box.low[i] = least(job.box.low[i], x[v * dim + i]);
        job.box.high[i] = most(job.box.high[i], x[v * dim + i]);
      }
    }
    index_t found = search(&job, 0, 0, facets);
    if (found >= 0) return found;
  }
  return -1;
}
