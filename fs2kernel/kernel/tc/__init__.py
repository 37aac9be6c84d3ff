"""Traffic control: our filters, the police actions and the program that steers to next hops."""
