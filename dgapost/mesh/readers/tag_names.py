"""What the name of a cell array says of it, in formats that have no place for tags."""

import re

BOOKKEEPING = re.compile(r"(?i)gmsh:geometrical|^vtk|partition|rank|ghost|global|original|bulk_")
TAG_NAME = re.compile(
    r"(?i)(?:tag|marker|label|region|domain|group|physical|material|mat_?id|[:_]ref|zone|block)s?"
    r"[ _]?(?:ids?)?$"
    r"|^(?:name_to_read|boundary|boundaries|facets|cells|cellentityids|netgen:index)$"
)
