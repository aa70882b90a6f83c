"""Problem files in, results out."""

from dgapost import runtime

runtime.start()
