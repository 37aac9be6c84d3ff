"""The rule model, precedence and the reference evaluator. Imports no other layer."""
