"""What the tests share: the lab, frames, targets and generated rules."""
