"""Search algorithms and the batches that they yield, free of MPI, files and printing."""
