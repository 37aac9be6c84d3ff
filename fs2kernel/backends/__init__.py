"""Code generators: a lowered program in, text and tables out, no side effects."""
