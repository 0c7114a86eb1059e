"""Reading and checking the subjects' data, which may be on disk or spread over MPI ranks."""
