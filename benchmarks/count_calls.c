/* Counts MPI's calls through its profiling interface. messages.py preloads this. */

#include <mpi.h>

long reductions, exchanges;

#define COUNT(counter, name, parameters, ...)                                                      \
  int MPI_##name parameters {                                                                      \
    counter++;                                                                                     \
    return PMPI_##name(__VA_ARGS__);                                                               \
  }
#define IN const void *a
#define OUT void *b
#define TYPE MPI_Datatype
#define ALL_TO_ALL(name, count_t, offset_t)                                                        \
  COUNT(exchanges, name,                                                                           \
        (IN, const count_t *m, const offset_t *i, TYPE s, OUT, const count_t *n,                   \
         const offset_t *j, TYPE t, MPI_Comm c),                                                   \
        a, m, i, s, b, n, j, t, c)
#define BY_SIZE(suffix, count_t, offset_t)                                                         \
  COUNT(reductions, Allreduce##suffix, (IN, OUT, count_t n, TYPE t, MPI_Op o, MPI_Comm c), a, b,   \
        n, t, o, c)                                                                                \
  COUNT(reductions, Bcast##suffix, (OUT, count_t n, TYPE t, int r, MPI_Comm c), b, n, t, r, c)     \
  COUNT(exchanges, Allgather##suffix, (IN, count_t m, TYPE s, OUT, count_t n, TYPE t, MPI_Comm c), \
        a, m, s, b, n, t, c)                                                                       \
  COUNT(exchanges, Alltoall##suffix, (IN, count_t m, TYPE s, OUT, count_t n, TYPE t, MPI_Comm c),  \
        a, m, s, b, n, t, c)                                                                       \
  ALL_TO_ALL(Alltoallv##suffix, count_t, offset_t)

BY_SIZE(, int, int)
#if MPI_VERSION >= 4
BY_SIZE(_c, MPI_Count, MPI_Aint)
#endif
