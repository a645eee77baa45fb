"""Problems rewritten for the solvers: without trends or kinks, or in other time."""
