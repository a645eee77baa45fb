"""Problem files, their expressions, and the `Model` that every solver takes."""
