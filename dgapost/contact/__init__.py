"""Contact interfaces, across which u jumps: -K grad u . n = h [u], with a conductance h.

The energy gains (h [v], [v]). This package has all that follows from that term, in one module for
each layer that it serves. The layers call these functions for every problem. Without a contact
they give nothing or leave their input as it is, and make no collective call.

    conductance      h at quadrature points, and its checks       for ``problem``
    traces           which side's value of u is meant             for ``problem`` and above
    matrices         the term's blocks, and its help to multigrid for ``methods``
    reconstruction   its part of the potential and of the flux    for ``reconstruction``
    premises         proven bounds on h                           for ``bounds.premises``
    bounds           its terms in the guaranteed bounds           for ``bounds``
    indicators       its residuals, error and round-off           for ``estimators``

Each module imports only what its layer may. The UFL is in ``forms.contact``, and the mesh that is
cut along the contacts in ``mesh.cut``.
"""

from dgapost import runtime

runtime.start()
