"""Join boundaries that are translates of one another, so that their facets become interior."""
