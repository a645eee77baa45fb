"""What each analysis returns: its tables, its wording and its picture."""
