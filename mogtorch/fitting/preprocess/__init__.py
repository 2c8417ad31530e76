"""From a source to what EM runs on: atoms set apart, a coreset, and its power transform."""
