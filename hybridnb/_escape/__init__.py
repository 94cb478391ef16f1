"""Mean passage times in one variable: the backward equation, and its weak-noise limit."""
