"""Following a BGP daemon: the sources of events, and the loop that feeds the kernel."""
