"""Where meters should go for accuracy, and PMUs for coverage."""
