"""Results as pictures, pages and words."""
