"""The guaranteed bounds, term by term, under the names that docs/mathematics.md gives them.

``premises`` proves what the terms need to know of the data. Each term is a function of the level,
of those premises, and of the expressions that it measures. None changes its arguments.
"""

from dgapost import runtime

runtime.start()
