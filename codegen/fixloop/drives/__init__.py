"""A sensored field-oriented drive for an induction machine, as one program."""
