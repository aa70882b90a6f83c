"""Marking, stopping, and the loop."""

from dgapost import runtime

runtime.start()
