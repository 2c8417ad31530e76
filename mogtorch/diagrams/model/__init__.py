"""What a user writes down: expressions, nodes and evidence."""
