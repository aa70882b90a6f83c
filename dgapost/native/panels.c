/* Matrices whose cells have different numbers of unknowns. A cell's row has a dense block for each
   of its `slots`, in the order of their columns. `across` names the cell of each slot, or is -1,
   and `starts` the place of its block. Vectors have `stride` numbers for each cell. */

#include <stdint.h>

typedef int64_t index_t;

typedef struct {
  index_t slots;
  const index_t *across, *starts, *sizes;
} Pattern;

#define PATTERN index_t slots, const index_t *across, const index_t *starts, const index_t *sizes

/* Add the leading parts of square tensors to the blocks of some pairs of cells. */
void add_panels(PATTERN, double *entries, index_t count, const index_t *rows, const index_t *columns,
                index_t width, const double *tensors) {
  for (index_t item = 0; item < count; item++) {
    index_t slot = rows[item] * slots, height = sizes[rows[item]], length = sizes[columns[item]];
    while (across[slot] != columns[item])
      slot++;
    for (index_t i = 0; i < height; i++)
      for (index_t j = 0; j < length; j++)
        entries[starts[slot] + i * length + j] += tensors[(item * width + i) * width + j];
  }
}

/* y += sign * block * x. Four sums, so that each need not wait for the last. */
static inline void add_block(index_t height, index_t length, const double *block, double sign,
                             const double *x, double *restrict y) {
  for (index_t i = 0; i < height; i++, block += length) {
    double sums[4] = {0, 0, 0, 0};
    index_t j = 0;
    for (; j + 4 <= length; j += 4)
      for (int k = 0; k < 4; k++)
        sums[k] += block[j + k] * x[j + k];
    for (; j < length; j++)
      sums[0] += block[j] * x[j];
    y[i] += sign * (sums[0] + sums[1] + sums[2] + sums[3]);
  }
}

static inline void add_row(Pattern p, const double *entries, index_t cell, index_t stride,
                           double sign, const double *x, double *restrict y) {
  for (index_t slot = cell * p.slots; slot < (cell + 1) * p.slots; slot++)
    if (p.across[slot] >= 0)
      add_block(p.sizes[cell], p.sizes[p.across[slot]], entries + p.starts[slot], sign,
                x + p.across[slot] * stride, y);
}

/* y += A x, where x has the ghost cells too. */
void multiply_panels(PATTERN, const double *entries, index_t cells, index_t stride, const double *x,
                     double *y) {
  Pattern p = {slots, across, starts, sizes};
  for (index_t cell = 0; cell < cells; cell++)
    add_row(p, entries, cell, stride, 1, x, y + cell * stride);
}

/* One Gauss-Seidel sweep for A x = b, through the cells in `order` or in its reverse. */
void sweep_panels(PATTERN, const double *entries, index_t cells, index_t stride,
                  const double *inverses, const index_t *places, const index_t *order,
                  index_t backward, const double *b, double *x) {
  Pattern p = {slots, across, starts, sizes};
  double residual[stride];
  for (index_t step = 0; step < cells; step++) {
    index_t cell = order[backward ? cells - 1 - step : step];
    for (index_t i = 0; i < sizes[cell]; i++)
      residual[i] = b[cell * stride + i];
    add_row(p, entries, cell, stride, -1, x, residual);
    add_block(sizes[cell], sizes[cell], inverses + places[cell], 1, residual, x + cell * stride);
  }
}

/* Write the rows one after the other. `first` has each cell's first global unknown. */
void rows_of_panels(PATTERN, const double *entries, index_t cells, const index_t *first,
                    index_t *columns, double *values) {
  for (index_t cell = 0; cell < cells; cell++)
    for (index_t i = 0; i < sizes[cell]; i++)
      for (index_t slot = cell * slots; slot < (cell + 1) * slots; slot++) {
        index_t other = across[slot], length = other < 0 ? 0 : sizes[other];
        for (index_t j = 0; j < length; j++) {
          *columns++ = first[other] + j;
          *values++ = entries[starts[slot] + i * length + j];
        }
      }
}
