"""What the centre and each site keep on disk in a deployment. Nothing here starts a process."""
