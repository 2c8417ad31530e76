"""The reduction procedure, and the network that it works on."""
