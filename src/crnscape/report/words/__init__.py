"""The answer in sentences, with which the report opens."""
