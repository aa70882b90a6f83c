/* Reports MPI's calls through its profiling interface. messages.py preloads this. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>

/* Gets the call, its number of items or messages, and the file and the function that made it. */
void (*listener)(const char *call, long count, const char *file, const char *function);

static void report(const char *call, long count, void *caller) {
  Dl_info place = {0};
  if (listener && dladdr(caller, &place))
    listener(call, count, place.dli_fname, place.dli_sname ? place.dli_sname : "");
}

static long targets(MPI_Comm comm) {
  int in, out, weighted;
  PMPI_Dist_graph_neighbors_count(comm, &in, &out, &weighted);
  return out;
}

#define WRAP(name, count, parameters, ...)                                                         \
  int MPI_##name parameters {                                                                      \
    report(#name, count, __builtin_return_address(0));                                             \
    return PMPI_##name(__VA_ARGS__);                                                               \
  }
#define IN const void *a
#define OUT void *b
#define TYPE MPI_Datatype
#define COMM MPI_Comm c
#define REQUEST MPI_Request *q

#define REDUCE(name, N) WRAP(name, n, (IN, OUT, N n, TYPE t, MPI_Op o, COMM), a, b, n, t, o, c)
#define SEND(name, N)                                                                              \
  WRAP(name, 1, (IN, N n, TYPE t, int r, int g, COMM, REQUEST), a, n, t, r, g, c, q)
#define EVEN(name, count, N)                                                                       \
  WRAP(name, count, (IN, N m, TYPE s, OUT, N n, TYPE t, COMM), a, m, s, b, n, t, c)
#define ROOTED(name, N)                                                                            \
  WRAP(name, 1, (IN, N m, TYPE s, OUT, N n, TYPE t, int r, COMM), a, m, s, b, n, t, r, c)
#define GATHER(name, count, N, I)                                                                  \
  WRAP(name, count, (IN, N m, TYPE s, OUT, const N *n, const I *j, TYPE t, COMM), a, m, s, b, n,   \
       j, t, c)
#define UNEVEN(N, I) IN, const N *m, const I *i, TYPE s, OUT, const N *n, const I *j, TYPE t, COMM
#define BY_SIZE(_, N, I)                                                                           \
  REDUCE(Allreduce##_, N)                                                                          \
  REDUCE(Scan##_, N)                                                                               \
  REDUCE(Exscan##_, N)                                                                             \
  REDUCE(Reduce_scatter_block##_, N)                                                               \
  WRAP(Iallreduce##_, n, (IN, OUT, N n, TYPE t, MPI_Op o, COMM, REQUEST), a, b, n, t, o, c, q)     \
  WRAP(Iexscan##_, n, (IN, OUT, N n, TYPE t, MPI_Op o, COMM, REQUEST), a, b, n, t, o, c, q)        \
  WRAP(Reduce##_, n, (IN, OUT, N n, TYPE t, MPI_Op o, int r, COMM), a, b, n, t, o, r, c)           \
  WRAP(Bcast##_, n, (OUT, N n, TYPE t, int r, COMM), b, n, t, r, c)                                \
  SEND(Isend##_, N)                                                                                \
  SEND(Issend##_, N)                                                                               \
  WRAP(Send##_, 1, (IN, N n, TYPE t, int r, int g, COMM), a, n, t, r, g, c)                        \
  ROOTED(Gather##_, N)                                                                             \
  ROOTED(Scatter##_, N)                                                                            \
  EVEN(Allgather##_, 1, N)                                                                         \
  EVEN(Alltoall##_, 1, N)                                                                          \
  GATHER(Allgatherv##_, 1, N, I)                                                                   \
  WRAP(Alltoallv##_, 1, (UNEVEN(N, I)), a, m, i, s, b, n, j, t, c)                                 \
  EVEN(Neighbor_allgather##_, targets(c), N)                                                       \
  EVEN(Neighbor_alltoall##_, targets(c), N)                                                        \
  GATHER(Neighbor_allgatherv##_, targets(c), N, I)                                                 \
  WRAP(Neighbor_alltoallv##_, targets(c), (UNEVEN(N, I)), a, m, i, s, b, n, j, t, c)               \
  WRAP(Ineighbor_alltoallv##_, targets(c), (UNEVEN(N, I), REQUEST), a, m, i, s, b, n, j, t, c, q)

BY_SIZE(, int, int)
#if MPI_VERSION >= 4
BY_SIZE(_c, MPI_Count, MPI_Aint)
#endif

WRAP(Start, 1, (REQUEST), q)
WRAP(Startall, n, (int n, REQUEST), n, q)
WRAP(Barrier, 1, (COMM), c)
WRAP(Ibarrier, 1, (COMM, REQUEST), c, q)
WRAP(Comm_dup, 1, (COMM, MPI_Comm *d), c, d)
WRAP(Comm_split, 1, (COMM, int colour, int key, MPI_Comm *d), c, colour, key, d)
WRAP(Dist_graph_create_adjacent, 1,
     (COMM, int m, const int *s, const int *v, int n, const int *t, const int *w, MPI_Info i, int r,
      MPI_Comm *d),
     c, m, s, v, n, t, w, i, r, d)
