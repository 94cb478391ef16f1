"""The approximations of section 4.2. Each maps a model to a model with one state."""
