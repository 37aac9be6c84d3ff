"""Input formats. Each reader yields events, and one table folds them into a rule set."""
