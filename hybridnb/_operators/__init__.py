"""The parts of `hybridnb.operators`: the continuous variable, the spin, and the symbols."""
