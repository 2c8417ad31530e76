"""Work that is too large for memory or for one machine, in blocks of columns."""
