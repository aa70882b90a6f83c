"""Problems: their statement apart from any mesh, their formulas, and their data on a mesh."""

from dgapost import runtime

runtime.start()
