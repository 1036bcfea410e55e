"""The conversation between one Coordinator and the Sites. Engines only carry its bytes."""
