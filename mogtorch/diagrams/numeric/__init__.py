"""The parts of a value that have no closed form, and how they are evaluated."""
