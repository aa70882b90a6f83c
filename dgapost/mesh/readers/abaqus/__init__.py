"""Read Abaqus and CalculiX input files.

meshio is not used. It keeps only the last ``*NODE``, ends data at a comment, can give an
``ELSET`` to the wrong block, and knows neither instances nor surfaces nor thermal elements.
"""
