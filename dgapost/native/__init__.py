"""The few loops that NumPy cannot express. They are compiled on first use, as the forms are."""

from dgapost import runtime

runtime.start()
