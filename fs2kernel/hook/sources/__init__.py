"""One module for each thing that `hook` can follow."""
