"""Problems rewritten for the solvers: without trends, without kinks, or with time stretched."""
