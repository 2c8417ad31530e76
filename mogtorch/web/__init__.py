"""The assessment page: a local server, and the files that it sends. It holds no mathematics."""
