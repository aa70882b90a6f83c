/* The tree of boxes that overlay_tree builds. Space is padded to three axes.

   Node n has the children 2n + 1 and 2n + 2, which halve its part of `order`. */

#include <stdint.h>

#define LEAF 4

typedef int64_t index_t;
typedef struct { double low[3], high[3]; } box_t;

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }
