"""One call of a study: its options and notes, its workers, and its progress."""
