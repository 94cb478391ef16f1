"""Section 2: from typed formulas to a model, and from a model to numbers."""
