"""Many variables with a selector each, and a tree over those selectors."""
