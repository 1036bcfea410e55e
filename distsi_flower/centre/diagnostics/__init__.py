"""These modules write the warnings that go with a check or a result."""
