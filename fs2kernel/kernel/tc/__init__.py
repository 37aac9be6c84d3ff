"""Traffic control: our filters, the police actions and the small BPF programs."""
