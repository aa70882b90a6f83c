"""Routes and the meshes that they build: the right rows arrive, and only near ranks talk."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from support import cells_where, on_ranks

import dgapost
from dgapost.mesh import build
from dgapost.mesh.domain import layout_of
from dgapost.mesh.refining import bisection
from dgapost.parallel import Route, anywhere, offset, offsets


def routes_deliver(comm):
    """Many routes are alive at once, while the user listens for any message."""
    own = np.zeros(1, int)
    listening = comm.Irecv(own, MPI.ANY_SOURCE, MPI.ANY_TAG)
    random = np.random.default_rng(0)
    plans = [
        [random.integers(comm.size, size=random.choice([0, 1, 9000])) for _ in range(comm.size)]
        for _ in range(12)
    ]
    routes = [Route(comm, plan[comm.rank]) for plan in plans]
    for plan, route in zip(plans[::-1], routes[::-1]):
        rows = [np.column_stack([0 * to + n, np.arange(len(to))]) for n, to in enumerate(plan)]
        arrived = route.send(rows[comm.rank])
        assert np.array_equal(arrived, np.vstack(rows)[np.concatenate(plan) == comm.rank])
        assert np.array_equal(route.senders(), arrived[:, 0])
        assert np.array_equal(route.reply(arrived), rows[comm.rank])
        assert route.send(rows[comm.rank][:, :0]).shape == (len(arrived), 0)
        count = len(plan[comm.rank])
        assert offset(comm, count) == offsets(comm, count)[comm.rank]
    comm.Send(np.array([7]), comm.rank)
    listening.Wait()
    assert own[0] == 7


def sharing_ranks(layout):
    keys = layout.comm.allgather(layout.cells.keys)
    shares = [np.isin(theirs, layout.cells.keys).any() for theirs in keys]
    return [rank for rank in np.flatnonzero(shares) if rank != layout.comm.rank]


def near_ranks_are_inherited():
    """Refinement at one end moves the cells over several ranks, some of which were empty."""
    apart = False
    for name, n in ("unit_interval", 2), ("l_shape", 1):
        domain = dgapost.shape(name, n)
        with pytest.MonkeyPatch.context() as patch:
            for module in build, bisection:
                patch.delattr(module, "ranks_that_share")
            for level in range(5):
                marked = cells_where(domain, lambda x, odd=level % 2: (x[0] < 0.3) == odd)
                layout = layout_of(domain := dgapost.refine(domain, marked))
                assert layout.near.tolist() == sharing_ranks(layout)
                vertices = np.unique(np.concatenate(layout.comm.allgather(layout.cells.keys)))
                assert domain.mesh.topology.index_map(0).size_global == len(vertices)
                apart |= layout.owned > 0 and len(layout.near) < layout.comm.size - 1
    assert anywhere(MPI.COMM_WORLD, apart)


def exchanges():
    routes_deliver(MPI.COMM_WORLD)
    near_ranks_are_inherited()


@pytest.mark.long
def test_rows_arrive_in_order_and_refinement_finds_the_near_ranks():
    routes_deliver(MPI.COMM_SELF)
    on_ranks(4, exchanges)


def test_a_communicator_takes_its_private_copy_along():
    for _ in range(2100):  # MPICH has 2048.
        comm = MPI.COMM_SELF.Dup()
        assert Route(comm, np.zeros(1)).send(np.array([5])).tolist() == [5]
        comm.Free()


def test_a_mesh_with_a_route_may_be_dropped_by_an_exception():
    def mesh():
        made = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
        Route(made.comm, np.zeros(1))
        return made._cpp_object

    with pytest.raises(ZeroDivisionError):
        print(mesh(), 1 / 0)
