/* Loops over cells and facets. library.py passes every integer as int64_t. */

#include <stdint.h>
#include <string.h>

typedef int64_t index_t;

/* The UFCx interface of the kernels that FFCx compiles. */
typedef void kernel_t(double *tensor, const double *coefficients, const double *constants,
                      const double *corners, const int *facets, const uint8_t *orders, void *);

/* Number the keys in the order of their first occurrence. They must look random, and `table`
   must hold `size` zeros, a power of two above `count`. Return how many keys are distinct. */
index_t number_keys(index_t count, const uint64_t *keys, index_t size, int32_t *table,
                    int32_t *numbers, index_t *first) {
  index_t found = 0;
  for (index_t i = 0; i < count; i++) {
    uint64_t slot = (keys[i] >> 20) & (size - 1);
    while (table[slot] && keys[first[table[slot] - 1]] != keys[i])
      slot = (slot + 1) & (size - 1);
    if (!table[slot]) {
      first[found] = i;
      table[slot] = ++found;
    }
    numbers[i] = table[slot] - 1;
  }
  return found;
}

/* FFCx's code for the rotations and the reflection that sort a facet's vertices. */
static uint8_t facet_order(index_t dim, const index_t *numbers, const index_t *vertices) {
  if (dim == 1)
    return 0;
  index_t a = numbers[vertices[0]], b = numbers[vertices[1]];
  if (dim == 2)
    return a > b;
  index_t c = numbers[vertices[2]];
  int rotations = (a > b) + (a > c);
  return 2 * rotations + ((b > a) + (b > c) != (rotations + 1) % 3);
}

/* Run a kernel on `count` entities, and add its tensors to the rows of the owned cells.

   An entity is `sides` (1 or 2) pairs of a cell and a local facet. A cell's row has `slots`
   blocks of `rows` by `columns`: its own, then one for the neighbour across each facet. */
void integrate(kernel_t *kernel, index_t count, index_t sides, const index_t *entities,
               index_t dim, index_t vertices, const double *corners, const index_t *numbers,
               const index_t *facet_vertices, index_t fields, const double **values,
               const index_t *widths, const double *constants, index_t owned, index_t slots,
               index_t rows, index_t columns, index_t bilinear, double *out, double *packed,
               double *tensor) {
  double x[2 * 4 * 3] = {0};
  index_t pitch = (bilinear ? sides : 1) * columns, block = rows * columns;
  for (const index_t *entity = entities; count--; entity += 2 * sides) {
    int facets[2] = {0};
    uint8_t orders[2] = {0};
    for (index_t side = 0; side < sides; side++) {
      index_t cell = entity[2 * side];
      facets[side] = entity[2 * side + 1];
      if (sides == 2)
        orders[side] =
            facet_order(dim, numbers + cell * vertices, facet_vertices + facets[side] * dim);
      for (index_t v = 0; v < vertices; v++)
        for (index_t i = 0; i < dim; i++)
          x[(side * vertices + v) * 3 + i] = corners[(cell * vertices + v) * dim + i];
    }
    double *next = packed;
    for (index_t field = 0; field < fields; field++)
      for (index_t side = 0; side < sides; side++)
        for (index_t i = 0; i < widths[field]; i++)
          *next++ = values[field][entity[2 * side] * widths[field] + i];
    memset(tensor, 0, sides * rows * pitch * sizeof(double));
    kernel(tensor, packed, constants, x, facets, orders, 0);
    for (index_t side = 0; side < sides; side++) {
      if (entity[2 * side] >= owned)
        continue;
      for (index_t other = 0; other < pitch / columns; other++) {
        index_t slot = !bilinear || other == side ? 0 : 1 + facets[side];
        double *target = out + (entity[2 * side] * slots + slot) * block;
        const double *source = tensor + side * rows * pitch + other * columns;
        for (index_t i = 0; i < rows; i++)
          for (index_t j = 0; j < columns; j++)
            target[i * columns + j] += source[i * pitch + j];
      }
    }
  }
}

/* Order the cells so that each follows those upstream of it, but where the flow is a cycle.
   `upstream` has `width` cells for each, or -1. `seen` must hold zeros. */
void order_downwind(index_t count, index_t width, index_t *upstream, uint8_t *seen, index_t *stack,
                    index_t *order) {
  for (index_t start = 0; start < count; start++) {
    index_t depth = 0;
    if (!seen[start])
      seen[stack[depth++] = start] = 1;
    while (depth) {
      const index_t *next = upstream + stack[depth - 1] * width, *end = next + width;
      while (next < end && (*next < 0 || seen[*next]))
        next++;
      if (next < end)
        seen[stack[depth++] = *next] = 1;
      else
        *order++ = stack[--depth];
    }
  }
}
