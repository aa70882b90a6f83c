"""Give values to UFL that was written once for all levels: compile it, or evaluate it at points."""

from dgapost import runtime

runtime.start()
