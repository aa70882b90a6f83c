"""Tables, pictures and the page, drawn from saved results. Nothing here needs MPI."""
