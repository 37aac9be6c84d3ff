"""BGP octets to the rule model and back. Bad octets raise RuleError."""
