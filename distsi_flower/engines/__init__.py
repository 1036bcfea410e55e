"""An engine carries messages between the Coordinator and the Sites. All carry the same ones."""
