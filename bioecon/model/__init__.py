"""This package reads problem files, and builds from them the `Model` that every solver takes."""
