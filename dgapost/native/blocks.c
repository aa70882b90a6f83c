/* Matrices with one row of square blocks for each cell: its own, then one for each facet.
   `across` names the cell behind each facet; on the boundary, the cell itself. */

#include <stdint.h>

typedef int64_t index_t;

/* Call a loop with its block size as a constant where that is a common one. */
#define SIZED(loop, ...)                                                                           \
  switch (size) {                                                                                  \
  case 3: loop(3, __VA_ARGS__); break;                                                             \
  case 4: loop(4, __VA_ARGS__); break;                                                             \
  case 6: loop(6, __VA_ARGS__); break;                                                             \
  case 10: loop(10, __VA_ARGS__); break;                                                           \
  default: loop(size, __VA_ARGS__);                                                                \
  }
#define INLINE static inline __attribute__((always_inline))

INLINE void add_product(index_t n, const double *block, const double *x, double *restrict y) {
  for (index_t i = 0; i < n; i++)
    for (index_t j = 0; j < n; j++)
      y[i] += block[i * n + j] * x[j];
}

INLINE void row_times(index_t n, index_t cell, index_t facets, const index_t *across,
                      const double *blocks, const double *x, double *restrict y) {
  const double *row = blocks + cell * (facets + 1) * n * n;
  for (index_t i = 0; i < n; i++)
    y[i] = 0;
  add_product(n, row, x + cell * n, y);
  for (index_t f = 0; f < facets; f++)
    add_product(n, row + (f + 1) * n * n, x + across[cell * facets + f] * n, y);
}

INLINE void multiply_loop(index_t n, index_t cells, index_t facets, const index_t *across,
                          const double *blocks, const double *x, double *y) {
  for (index_t cell = 0; cell < cells; cell++)
    row_times(n, cell, facets, across, blocks, x, y + cell * n);
}

/* y = A x, where x has the ghost cells too. */
void multiply(index_t size, index_t cells, index_t facets, const index_t *across,
              const double *blocks, const double *x, double *y) {
  SIZED(multiply_loop, cells, facets, across, blocks, x, y)
}

INLINE void sweep_loop(index_t n, index_t cells, index_t facets, const index_t *across,
                       const double *blocks, const double *inverses, const index_t *order,
                       index_t backward, const double *b, double *x) {
  double residual[n];
  for (index_t step = 0; step < cells; step++) {
    index_t cell = order[backward ? cells - 1 - step : step];
    row_times(n, cell, facets, across, blocks, x, residual);
    for (index_t i = 0; i < n; i++)
      residual[i] = b[cell * n + i] - residual[i];
    add_product(n, inverses + cell * n * n, residual, x + cell * n);
  }
}

/* One Gauss-Seidel sweep for A x = b, through the cells in `order` or in its reverse. */
void sweep(index_t size, index_t cells, index_t facets, const index_t *across, const double *blocks,
           const double *inverses, const index_t *order, index_t backward, const double *b,
           double *x) {
  SIZED(sweep_loop, cells, facets, across, blocks, inverses, order, backward, b, x)
}

INLINE void invert_loop(index_t n, index_t count, double *a) {
  for (; count--; a += n * n)
    for (index_t k = 0; k < n; k++) {
      double pivot = 1 / a[k * n + k];
      a[k * n + k] = 1;
      for (index_t j = 0; j < n; j++)
        a[k * n + j] *= pivot;
      for (index_t i = 0; i < n; i++) {
        if (i == k)
          continue;
        double factor = a[i * n + k];
        a[i * n + k] = 0;
        for (index_t j = 0; j < n; j++)
          a[i * n + j] -= factor * a[k * n + j];
      }
    }
}

/* Invert blocks in place. Those of a coercive form need no pivoting. */
void invert(index_t size, index_t count, double *blocks) { SIZED(invert_loop, count, blocks) }
